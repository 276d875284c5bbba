"""Turn a BIDS dataset into analyses: one for each subject, task and space.

An *analysis* is the runs whose maps are combined. A *prefix* is the entities that start a file's
name, such as "sub-01_task-faces_". A *model* is a BIDS Stats Model, and a *run node* one of its
first-level nodes. `raw` files are the dataset's, and `derived` ones are preprocessed. `notes` are
warnings.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...errors import ExitCode, InputError, listing
from ...io.bids import layout as bids
from ...io.bids.model_node import ModelNode
from ...io.bids.model_variables import apply_node
from ...io.bids.pairing import BidsRunFiles, files_of_run
from ...io.bids.participants import StudyVariables
from ...io.bids.stats_model import StatsModel
from ...io.images.bold import open_bold
from ...io.images.clock import read_clock
from ...io.images.surfaces import meshes_for, parts_of
from ...io.inheritance import BidsFile
from ...io.tables.events import read_events
from ...io.tables.table import read_table
from ...model.contrasts import label_of
from ...options.base import OptionsInForce
from ...options.first_level import BasisOptions, ConfoundOptions, TimingOptions
from .bids_checks import (
    POOLED,
    check_filters,
    hidden_condition_notes,
    is_concatenated,
    is_events_table,
    not_preprocessed_notes,
)
from .gather import RunInputs
from .left_out import Exclusions, scan_columns
from .response_times import COLUMN, response_time_notes

# Entities that tell apart the forms in which one acquisition was written.
_FORMS = ("space", "res", "den", "hemi", "cohort", "echo", "part")
_SORTED_DIGITS = 9  # more than any index has, so that run-10 follows run-2
_NOTES_IN_A_REFUSAL = 3  # enough to show why runs were skipped

Files = Mapping[str | None, list[BidsFile]]  # by subject, and under None those above the subjects


@dataclass(frozen=True)
class Query:
    """Which of a dataset's runs to analyse, and which of them together.

    No `subjects` means all. A run must pass each of the `filters`, which give allowed values by
    entity. With `sessions_apart`, each session is its own analysis. If `task_was_named`, a task
    without events is an error, and is not skipped.
    """

    bids_dir: Path
    derivatives: Path
    subjects: Sequence[str]
    filters: Sequence[Mapping[str, Any]]
    space: str | None
    sessions_apart: bool
    task_was_named: bool
    exclusions: Exclusions = Exclusions()
    is_of_infusions: bool = False  # which need no events


@dataclass
class Analysis:
    """Runs that are combined. `prefix` starts the names of their combined maps."""

    subject: str
    prefix: str
    runs: list[BidsRunFiles]
    node: ModelNode | None = None
    tag: str = ""  # tells apart the run nodes of a model that has several
    notes: list[str] = field(default_factory=list)  # on its runs that were left out

    @property
    def run_prefixes(self) -> list[str]:
        """What starts the names of each run's maps."""
        return [bids.prefix_of(run.bold.written) + self.tag for run in self.runs]

    @property
    def study(self) -> str:
        """The prefix that this analysis shares with other subjects' of its kind."""
        return self.prefix.removeprefix(f"sub-{self.subject}_")

    def is_named_in(self, note: str) -> bool:
        """Whether a note names a file of this analysis's task, and of its session if it has one."""
        in_prefix = re.findall(r"(?:ses|task)-[^_]+", self.prefix)
        in_note = re.findall(r"(?:ses|task)-[^_\s,]+", note)
        return set(in_prefix) <= set(in_note)

    def sessions(self) -> dict[str, list[int]]:
        """The indices of each session's runs, by the session's prefix."""
        indices_by_prefix = defaultdict(list)
        for index, run in enumerate(self.runs):
            if "ses" in run.bold.written:
                prefix = bids.prefix_of(run.bold.written, POOLED) + self.tag
                indices_by_prefix[prefix].append(index)
        return dict(indices_by_prefix)


@dataclass
class DatasetAnalyses:
    """A dataset's analyses, those that cannot be made, and warnings about what was skipped.

    `failures` are by the name of the subject or of the analysis.
    """

    analyses: list[Analysis] = field(default_factory=list)
    failures: dict[str, InputError] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _has_events(run: BidsRunFiles) -> bool:
    try:
        return bool(run.events and read_table(run.events, "onset").rows)
    except InputError:
        return True  # a broken file is this analysis's failure, and is reported as such later


def _natural_order(run: BidsRunFiles) -> list[str]:
    """A key that sorts runs by their entities, with numbers in their order as numbers."""
    return [value.zfill(_SORTED_DIGITS) for value in run.bold.entities.values()]


def _runs_by_prefix(query: Query, runs: Sequence[BidsRunFiles]) -> dict[str, list[BidsRunFiles]]:
    """One subject's runs in the groups that are combined, by the prefix of their maps."""
    # A session that was picked out keeps its name, so that another does not replace it.
    has_session_filter = any("ses" in keys or "session" in keys for keys in query.filters)
    sessions = {run.bold.written.get("ses") for run in runs}
    is_picked_out = has_session_filter and len(sessions) == 1
    pooled = list(POOLED)
    if not query.sessions_apart and not is_picked_out:
        pooled.append("ses")
    groups = defaultdict(list)
    for run in sorted(runs, key=_natural_order):
        groups[bids.prefix_of(run.bold.written, pooled)].append(run)
    return groups


def _runs_to_fit(
    query: Query, name: str, runs: list[BidsRunFiles], notes: list[str]
) -> list[BidsRunFiles]:
    """Those of a group's runs that suit the query. Warnings of the others go to `notes`."""
    if query.is_of_infusions:
        if not query.task_was_named and any(map(_has_events, runs)):
            notes.append(f"Skipped {name}, which has events and so is a task.")
            return []
        return runs
    with_events = [run for run in runs if _has_events(run)]
    if with_events:
        for run in runs:
            if run not in with_events:
                notes.append(f"Skipped {run.bold.path.name}, which has no events.")
        return with_events
    if query.task_was_named:
        return runs  # `inputs_of` refuses those that have no events file
    notes.append(f"Skipped {name}, which has no events.")
    return []


def _add_analyses(
    query: Query,
    subject: str,
    runs: list[BidsRunFiles],
    model: StatsModel | None,
    dataset: DatasetAnalyses,
) -> None:
    """Add to the `dataset` an analysis for each group of a subject's runs, and each run node."""
    nodes: Sequence[ModelNode | None] = [None]
    if model:
        nodes = model.run_nodes
    for prefix, group in _runs_by_prefix(query, runs).items():
        name = prefix[:-1]  # without its closing underscore
        group = _runs_to_fit(query, name, group, dataset.notes)
        if not group:
            continue
        distinct = {frozenset(run.bold.entities.items()) for run in group}
        if len(distinct) < len(group):
            file_names = listing(run.bold.path.name for run in group)
            dataset.failures[name] = InputError(
                f"Some of {file_names} are the same run. Choose with --bids-filter-file."
            )
            continue
        for node in nodes:
            tag = ""
            if node and len(nodes) > 1:
                tag = f"node-{label_of(node.name)}_"
            dataset.analyses.append(Analysis(subject, prefix + tag, group, node, tag))


def _all_exclusions(
    query: Query, model: StatsModel | None, runs: Sequence[BidsFile], study: StudyVariables
) -> Exclusions:
    """The user's exclusions, and what every edge of the model filters out by scans.tsv."""
    query.exclusions.check(runs, study, query.subjects)
    filters = model.common_filters if model else {}
    values_to_keep: dict[str, Sequence[Any]] = {}
    if filters.keys() - {"contrast"}:
        columns = scan_columns(runs, study)
        for name, values in filters.items():
            if name in columns:
                values_to_keep[name] = values if isinstance(values, list) else [values]
    values_to_keep.update(query.exclusions.scans)
    return replace(query.exclusions, scans=values_to_keep)


def _acquisition_name(run: BidsFile) -> str:
    """The entities that all forms of one scan share."""
    return bids.prefix_of(run.written, _FORMS)[:-1]


@dataclass(frozen=True)
class _Search:
    """What is needed to find any subject's analyses. `filters` are the query's and the model's."""

    query: Query
    model: StatsModel | None
    filters: Sequence[Mapping[str, Any]]
    raw: Files
    derived: Files
    study: StudyVariables
    exclusions: Exclusions

    def _paired(
        self, subject: str, runs: Sequence[BidsFile], notes: list[str]
    ) -> list[BidsRunFiles]:
        """The runs that are not excluded, with their other files. Warnings go to `notes`."""
        raw = [*self.raw.get(None, ()), *self.raw.get(subject, ())]
        derived = [*self.derived.get(None, ()), *self.derived.get(subject, ())]
        causes = [self.exclusions.note(run, self.study) for run in runs]
        notes.extend(cause for cause in causes if cause)
        kept = [run for run, cause in zip(runs, causes, strict=True) if not cause]
        return [files_of_run(run, raw, derived) for run in kept]

    def add_subject(self, subject: str, dataset: DatasetAnalyses) -> None:
        """Add one subject's analyses, failures and warnings to the `dataset`."""
        files = self.derived[subject]
        runs = bids.preprocessed_runs(files, self.filters)
        notes = dataset.notes
        first_note = len(notes)
        first_analysis = len(dataset.analyses)
        if not runs:
            hint = bids.alternatives_hint(files)
            notes.append(f"Skipped sub-{subject}, which has no matching preprocessed run.{hint}")
            return
        try:
            in_space = bids.in_space(runs, self.query.space, files)
            joined = [run for run in in_space if is_concatenated(run, files)]
            for run in joined:
                notes.append(f"Skipped {run.path.name}, which joins the other runs.")
            in_space = [run for run in in_space if run not in joined]
            paired = self._paired(subject, in_space, notes)
            _add_analyses(self.query, subject, paired, self.model, dataset)
        except InputError as error:
            dataset.failures[f"sub-{subject}"] = error
            return

        notes += not_preprocessed_notes(self.raw.get(subject, ()), files, self.filters)
        elsewhere = {_acquisition_name(run) for run in runs if run not in joined}
        elsewhere -= {_acquisition_name(run) for run in in_space}
        for name in sorted(elsewhere):
            notes.append(f"Skipped {name}, which is only in another space.")
        for analysis in dataset.analyses[first_analysis:]:
            analysis.notes = [note for note in notes[first_note:] if analysis.is_named_in(note)]


def _nothing_matched(query: Query, files: Sequence[BidsFile], notes: list[str]) -> InputError:
    """The refusal of a query that gives no analysis. `files` are those of all subjects."""
    if bids.preprocessed_runs(files, []):
        cause = f"No preprocessed run with events in {query.derivatives} matches the filters. "
    else:
        cause = f"{query.derivatives} has no preprocessed BOLD. "
    details = " ".join(notes[:_NOTES_IN_A_REFUSAL])
    return InputError(cause + details, ExitCode.NOTHING_MATCHED)


def find_analyses(query: Query, model: StatsModel | None = None) -> DatasetAnalyses:
    """The analyses that a query asks for. One subject's broken files do not stop the others."""
    derived = bids.index(query.derivatives, query.subjects)
    raw = derived
    if query.derivatives != query.bids_dir:
        raw = bids.index(query.bids_dir, query.subjects)
    subjects = sorted(label for label in derived if label)
    missing = [label for label in query.subjects if label not in subjects]
    if missing:
        message = f"{query.derivatives} has no subject {listing(missing)}."
        raise InputError(message, ExitCode.NOTHING_MATCHED)

    model_filters = model.filters if model else {}
    filters = [*query.filters, model_filters]
    all_files = [file for subject in subjects for file in derived[subject]]
    check_filters(all_files, filters, model)
    study = StudyVariables(query.bids_dir)
    all_runs = []
    for subject in subjects:
        all_runs += bids.preprocessed_runs(derived[subject], [])
    exclusions = _all_exclusions(query, model, all_runs, study)

    search = _Search(query, model, filters, raw, derived, study, exclusions)
    dataset = DatasetAnalyses()
    for subject in subjects:
        search.add_subject(subject, dataset)
    only_raw = [label for label in raw if label and label not in derived]
    if only_raw:
        dataset.notes.append(f"{query.derivatives} has nothing for subject {listing(only_raw)}.")
    if not dataset.analyses and not dataset.failures:
        raise _nothing_matched(query, all_files, dataset.notes)
    return dataset


def study_conditions(query: Query, task: str, options: TimingOptions) -> list[str]:
    """The conditions in any subject's events for a task, also those of subjects not asked for."""
    names = []
    for files in bids.index(query.bids_dir, ()).values():
        for file in files:
            if is_events_table(file) and file.written.get("task") == task:
                with suppress(InputError):
                    timing = read_events([str(file.path)], options)
                    names += [condition.name for condition in timing.conditions]
    return list(dict.fromkeys(names))


def with_meshes(options: dict[str, Any], analysis: Analysis, query: Query) -> dict[str, Any]:
    """The options, with fMRIPrep's meshes where the user gave none and they match the data."""
    if options.get("surface"):
        return options
    run = analysis.runs[0].bold
    for paths in bids.meshes_of(run, query.derivatives):
        with suppress(InputError):
            sheets = parts_of(open_bold(run.path).space)[0]
            if meshes_for(sheets, paths):
                return options | {"surface": [str(path) for path in paths]}
    return options


def _t_weights(contrasts: Sequence[Any]) -> list[dict[str, float]]:
    """Each t contrast's weights by condition, from Nipype's (name, kind, columns, weights)."""
    rows = []
    for contrast in contrasts:
        if contrast[1] == "T":
            columns, weights = contrast[2:4]
            conditions = [column.removeprefix("trial_type.") for column in columns]
            rows.append(dict(zip(conditions, weights, strict=True)))
    return rows


def _inputs_under_node(
    inputs: RunInputs, runs: Sequence[BidsRunFiles], node: ModelNode, options: TimingOptions
) -> tuple[RunInputs, list[str]]:
    """The `inputs` with the sessions and contrasts of a model's run node, and its warnings."""
    sessions = []
    contrasts_by_name = {}
    notes: list[str] = []
    for run in runs:
        bold = open_bold(run.bold.path)
        tr = read_clock(bold, options, run.metadata).tr
        applied = apply_node(
            node, str(run.events), run.confounds, tr, bold.volumes, options.onset_shift
        )
        sessions.append(applied.session)
        for contrast in applied.contrasts:
            contrasts_by_name[contrast[0]] = contrast
        notes += applied.notes
    contrasts = list(contrasts_by_name.values())
    notes = list(dict.fromkeys(notes))
    if COLUMN not in node.text:
        events = [str(run.events) for run in runs]
        notes += response_time_notes(events, _t_weights(contrasts), options, "Add it to the model.")
    return replace(inputs, session_info=sessions, contrasts=contrasts), notes


def inputs_of(analysis: Analysis, options: OptionsInForce) -> tuple[RunInputs, list[str]]:
    """The inputs of an analysis's runs, and warnings, such as of parts of a model not applied."""
    runs = analysis.runs
    is_infusion = bool(options[BasisOptions].infusion)
    without_events = [run.bold.path.name for run in runs if not run.events]
    if without_events and not is_infusion:
        raise InputError(
            f"No events file matches {listing(without_events)}. Add one, or filter the run out.",
            ExitCode.MISSING_INPUT,
        )
    inputs = RunInputs(
        bold_files=[str(run.bold.path) for run in runs],
        confounds_files=[run.confounds for run in runs],
        mask_files=[run.mask for run in runs],
        metadata=[run.metadata for run in runs],
    )
    if analysis.node is not None:
        return _inputs_under_node(inputs, runs, analysis.node, options[TimingOptions])

    notes = []
    if options[ConfoundOptions].confound_strategy != "none":
        for run in runs:
            if not run.confounds:
                notes.append(f"{run.bold.path.name} has no confounds file.")
    if is_infusion:
        return inputs, notes
    for run in runs:
        notes += hidden_condition_notes(run, options[TimingOptions])
    return replace(inputs, events_files=[run.events for run in runs]), notes


def study_inputs(analyses: list[Analysis], options: OptionsInForce) -> tuple[RunInputs, list[str]]:
    """The inputs of all the analyses' runs, without contrasts, and each run's subject."""
    parts = []
    subjects = []
    for analysis in analyses:
        inputs, _ = inputs_of(analysis, options)
        parts.append(inputs)
        subjects += [analysis.subject] * len(analysis.runs)
    return replace(RunInputs.joined(parts), contrasts=()), subjects
