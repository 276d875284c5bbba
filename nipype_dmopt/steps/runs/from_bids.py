"""Turn a BIDS dataset into analyses: one for each subject, task and space."""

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
from .gather import RunInputs
from .left_out import Exclusions
from .response_times import COLUMN, response_time_notes

_POOLED = ("run", "dir")  # other entities keep runs apart: they may be the same data again


@dataclass(frozen=True)
class Query:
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
    runs: list[bids.BidsRunFiles]
    node: ModelNode | None = None
    tag: str = ""  # tells apart the run nodes of a model that has several
    notes: list[str] = field(default_factory=list)  # on its runs that were left out

    @property
    def run_prefixes(self) -> list[str]:
        return [bids.prefix_of(run.bold.written) + self.tag for run in self.runs]

    @property
    def study(self) -> str:
        """The prefix that this analysis shares with other subjects' of its kind."""
        return self.prefix.removeprefix(f"sub-{self.subject}_")

    def is_named_in(self, note: str) -> bool:
        """Whether a note names a file of this analysis's task, and of its session if it has one."""
        own = re.findall(r"(?:ses|task)-[^_]+", self.prefix)
        return set(own) <= set(re.findall(r"(?:ses|task)-[^_\s,]+", note))

    def sessions(self) -> dict[str, list[int]]:
        """The prefix and runs of each session."""
        found = defaultdict(list)
        for index, run in enumerate(self.runs):
            if "ses" in run.bold.written:
                found[bids.prefix_of(run.bold.written, _POOLED) + self.tag].append(index)
        return dict(found)


@dataclass
class DatasetAnalyses:
    analyses: list[Analysis] = field(default_factory=list)
    failures: dict[str, InputError] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _has_events(run: bids.BidsRunFiles) -> bool:
    try:
        return bool(run.events and read_table(run.events, "onset").rows)
    except InputError:
        return True  # a broken file is this analysis's failure, and is reported as such later


def _subject(
    query: Query,
    subject: str,
    runs: list[bids.BidsRunFiles],
    model: StatsModel | None,
    found: DatasetAnalyses,
) -> None:
    groups = defaultdict(list)
    # A session that was picked out keeps its name, so that another does not replace it.
    picked = any(key in each for each in query.filters for key in ("ses", "session"))
    apart = query.sessions_apart or (
        picked and len({run.bold.written.get("ses") for run in runs}) == 1
    )
    for run in sorted(
        runs, key=lambda run: [value.zfill(9) for value in run.bold.entities.values()]
    ):
        groups[bids.prefix_of(run.bold.written, _POOLED + (() if apart else ("ses",)))].append(run)
    nodes: Sequence[ModelNode | None] = model.run_nodes if model else [None]
    for prefix, own in groups.items():
        if query.is_of_infusions:
            if not query.task_was_named and any(map(_has_events, own)):
                found.notes.append(f"Skipped {prefix[:-1]}, which has events and so is a task.")
                continue
            usable = own
        elif usable := list(filter(_has_events, own)):
            found.notes += [
                f"Skipped {run.bold.path.name}, which has no events."
                for run in own
                if run not in usable
            ]
            own = usable
        if not query.task_was_named and not usable:
            found.notes.append(f"Skipped {prefix[:-1]}, which has no events.")
        elif len({tuple(sorted(run.bold.entities.items())) for run in own}) < len(own):
            names = listing(run.bold.path.name for run in own)
            found.failures[prefix[:-1]] = InputError(
                f"Some of {names} are the same run. Choose with --bids-filter-file."
            )
        else:
            for node in nodes:
                tag = f"node-{label_of(node.name)}_" if node and len(nodes) > 1 else ""
                found.analyses.append(Analysis(subject, prefix + tag, own, node, tag))


def _check_filters(
    files: Sequence[BidsFile], filters: Sequence[Mapping[str, Any]], model: StatsModel | None
) -> None:
    """Refuse a filter that no run passes, and a mistyped label beside good ones."""
    runs = bids.preprocessed_runs(
        files, [{k: each[k] for k in ("desc", "seg") if k in each} for each in filters]
    )
    for each in filters if runs else ():
        for name, wanted in each.items():
            from_model = model is not None and each is model.filters
            for value in wanted if isinstance(wanted, list) and not from_model else [wanted]:
                if not any(bids.passes(run, {name: value}) for run in runs):
                    raise InputError(
                        f"No run has {name} = {value!r}, which "
                        f"{'the model asks' if from_model else 'was asked'} for. "
                        f"One of the runs is {runs[0].path.name}.",
                        ExitCode.NOTHING_MATCHED,
                    )


def _exclusions(
    query: Query, model: StatsModel | None, runs: Sequence[BidsFile], study: StudyVariables
) -> Exclusions:
    """The user's, and runs that every edge of the model filters out by a column of scans.tsv."""
    query.exclusions.check(runs, study, query.subjects)
    filters = model.common_filters if model else {}
    columns = {
        name for run in runs if filters.keys() - {"contrast"} for name in study.of_scan(run.written)
    }
    by_model = {k: v if isinstance(v, list) else [v] for k, v in filters.items() if k in columns}
    return replace(query.exclusions, scans=by_model | dict(query.exclusions.scans))


def _is_concatenated(run: BidsFile, files: Sequence[BidsFile]) -> bool:
    """XCP-D writes the runs joined too, under a name without `run` or `dir`."""
    kind = bids.prefix_of(run.written, _POOLED), run.written.get("desc"), run.suffix, run.extension
    parts = [
        each
        for each in files
        if (
            bids.prefix_of(each.written, _POOLED),
            each.written.get("desc"),
            each.suffix,
            each.extension,
        )
        == kind
        and each.written.get("stat") == run.written.get("stat")
        and each.entities.items() > run.entities.items()
    ]
    with suppress(InputError):  # the fit will name a broken file
        return len(parts) > 1 and sum(open_bold(run.path).lengths) == sum(
            sum(open_bold(each.path).lengths) for each in parts
        )
    return False


def _hidden_conditions(run: bids.BidsRunFiles, options: TimingOptions) -> list[str]:
    """Where a run's own events lack the conditions that an inherited file has."""
    if options.condition_column or len(run.all_events) < 2:
        return []
    with suppress(InputError):
        having = [path for path in run.all_events if read_table(path, "onset").find("trial_type")]
        if having and run.events not in having:
            return [
                f"{run.events} has no trial_type. The inherited {Path(having[0]).name} has one, "
                "but in BIDS only the nearest events file counts."
            ]
    return []


def find_analyses(query: Query, model: StatsModel | None = None) -> DatasetAnalyses:
    """One subject's broken files do not stop the others."""
    derived = bids.index(query.derivatives, query.subjects)
    raw = (
        derived
        if query.derivatives == query.bids_dir
        else bids.index(query.bids_dir, query.subjects)
    )
    found, filters = DatasetAnalyses(), [*query.filters, model.filters if model else {}]
    subjects = sorted(filter(None, derived))
    if missing := [label for label in query.subjects if label not in subjects]:
        raise InputError(
            f"{query.derivatives} has no subject {listing(missing)}.", ExitCode.NOTHING_MATCHED
        )
    _check_filters([entry for subject in subjects for entry in derived[subject]], filters, model)
    study = StudyVariables(query.bids_dir)
    every_run = [
        run for subject in subjects for run in bids.preprocessed_runs(derived[subject], [])
    ]
    exclusions = _exclusions(query, model, every_run, study)
    for subject in subjects:
        runs = bids.preprocessed_runs(derived[subject], filters)
        earlier_notes, earlier_analyses = len(found.notes), len(found.analyses)
        if not runs:
            found.notes.append(
                f"Skipped sub-{subject}, which has no matching preprocessed run."
                + bids.what_else(derived[subject])
            )
            continue
        try:
            chosen = bids.in_space(runs, query.space, derived[subject])
            joined = [run for run in chosen if _is_concatenated(run, derived[subject])]
            runs, chosen = ([each for each in own if each not in joined] for own in (runs, chosen))
            found.notes += [
                f"Skipped {run.path.name}, which joins the other runs." for run in joined
            ]
            around = [[*files.get(None, ()), *files.get(subject, ())] for files in (raw, derived)]
            causes = [exclusions.note(run, study) for run in chosen]
            found.notes += filter(None, causes)
            kept = (run for run, cause in zip(chosen, causes, strict=True) if not cause)
            _subject(query, subject, [bids.pair(run, *around) for run in kept], model, found)
        except InputError as error:
            found.failures[f"sub-{subject}"] = error
            continue
        found.notes += _not_preprocessed(raw.get(subject, ()), derived[subject], filters)
        elsewhere = {_acquisition(run) for run in runs} - {_acquisition(run) for run in chosen}
        found.notes += [
            f"Skipped {name}, which is only in another space." for name in sorted(elsewhere)
        ]
        for analysis in found.analyses[earlier_analyses:]:
            analysis.notes = list(filter(analysis.is_named_in, found.notes[earlier_notes:]))
    if absent := [label for label in raw if label and label not in derived]:
        found.notes.append(f"{query.derivatives} has nothing for subject {listing(absent)}.")
    if not found.analyses and not found.failures:
        every = [entry for subject in subjects for entry in derived[subject]]
        cause = f"No preprocessed run with events in {query.derivatives} matches the filters. "
        if not bids.preprocessed_runs(every, []):
            cause = f"{query.derivatives} has no preprocessed BOLD. "
        raise InputError(cause + " ".join(found.notes[:3]), ExitCode.NOTHING_MATCHED)
    return found


def _not_preprocessed(
    raw: Sequence[BidsFile], derived: Sequence[BidsFile], filters: Sequence[Mapping[str, Any]]
) -> list[str]:
    """Warnings about one subject's events that belong to no preprocessed run."""
    runs = [entry for entry in derived if entry.suffix == "bold" and entry.extension != ".json"]
    runs += bids.preprocessed_runs(derived, [])
    of_the_output = ("space", "res", "den", "desc", "hemi", "suffix", "extension", "seg")
    wanted = [{k: v for k, v in each.items() if k not in of_the_output} for each in filters]
    return [
        f"{entry.path.name} has events and no preprocessed BOLD, so that run is left out. "
        "See whether its preprocessing failed, or its name's entities differ."
        for entry in raw
        if (entry.suffix, entry.extension, entry.path.parent.name) == ("events", ".tsv", "func")
        if all(bids.passes(entry, each) for each in wanted)
        if not any(entry.describes(run, any_part=True) for run in runs)
    ]


def study_conditions(query: Query, task: str, options: TimingOptions) -> list[str]:
    """The conditions in any subject's events for a task, also those of subjects not asked for."""
    names: dict[str, None] = {}
    for files in bids.index(query.bids_dir, ()).values():
        for entry in files:
            if (entry.suffix, entry.extension, entry.written.get("task")) == (
                "events",
                ".tsv",
                task,
            ):
                with suppress(InputError):
                    timing = read_events([str(entry.path)], options)
                    names |= dict.fromkeys(each.name for each in timing.conditions)
    return list(names)


def _acquisition(run: BidsFile) -> str:
    return bids.prefix_of(run.written, ("space", "res", "den", "hemi", "cohort", "echo", "part"))[
        :-1
    ]


def with_meshes(options: dict[str, Any], analysis: Analysis, query: Query) -> dict[str, Any]:
    """The options, with fMRIPrep's meshes where the user gave none and they match the data."""
    run = analysis.runs[0].bold
    for paths in () if options.get("surface") else bids.meshes_of(run, query.derivatives):
        with suppress(InputError):
            if meshes_for(parts_of(open_bold(run.path).space)[0], paths):
                return options | {"surface": list(map(str, paths))}
    return options


def inputs_of(analysis: Analysis, options: OptionsInForce) -> tuple[RunInputs, list[str]]:
    """The runs' inputs, and what the model's run node did not do."""
    runs = analysis.runs
    is_an_infusion = bool(options[BasisOptions].infusion)
    if lacking := [run.bold.path.name for run in runs if not run.events and not is_an_infusion]:
        raise InputError(
            f"No events file matches {listing(lacking)}. Add one, or filter the run out.",
            ExitCode.MISSING_INPUT,
        )
    inputs = RunInputs(
        bold_files=[str(run.bold.path) for run in runs],
        confounds_files=[run.confounds for run in runs],
        mask_files=[run.mask for run in runs],
        metadata=[run.metadata for run in runs],
    )
    if analysis.node is None:
        wanted = options[ConfoundOptions].confound_strategy != "none"
        without = [run.bold.path.name for run in runs if wanted and not run.confounds]
        notes = [f"{name} has no confounds file." for name in without]
        if is_an_infusion:
            return inputs, notes
        notes += [n for run in runs for n in _hidden_conditions(run, options[TimingOptions])]
        return replace(inputs, events_files=[run.events for run in runs]), notes
    applied = []
    for run in runs:
        bold = open_bold(run.bold.path)
        tr = read_clock(bold, options[TimingOptions], run.metadata).tr
        applied.append(
            apply_node(
                analysis.node,
                str(run.events),
                run.confounds,
                tr,
                bold.volumes,
                options[TimingOptions].onset_shift,
            )
        )
    contrasts = list({each[0]: each for run in applied for each in run.contrasts}.values())
    inputs = replace(inputs, session_info=[run.session for run in applied], contrasts=contrasts)
    notes = list(dict.fromkeys(note for run in applied for note in run.notes))
    if COLUMN not in analysis.node.text:
        rows = [
            {name.removeprefix("trial_type."): w for name, w in zip(*each[2:4], strict=True)}
            for each in contrasts
            if each[1] == "T"
        ]
        events, remedy = [str(run.events) for run in runs], "Add it to the model."
        notes += response_time_notes(events, rows, options[TimingOptions], remedy)
    return inputs, notes


def study_inputs(analyses: list[Analysis], options: OptionsInForce) -> tuple[RunInputs, list[str]]:
    """All the analyses' runs, and each one's subject."""
    inputs = RunInputs.joined([inputs_of(analysis, options)[0] for analysis in analyses])
    return replace(inputs, contrasts=()), [each.subject for each in analyses for _ in each.runs]
