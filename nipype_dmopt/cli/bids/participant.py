"""`dmopt bids ... participant`: one first-level workflow for each subject and task."""

import argparse
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from ...errors import LEFT_OUT, ExitCode, InputError, counted, listing
from ...graphs.maker import Naming
from ...io.bids.derivative import describe_derivative
from ...io.bids.stats_model import StatsModel
from ...io.stored.results import Results
from ...io.stored.runs import Run
from ...io.stored.summaries import SUMMARY
from ...options.base import Chosen
from ...options.checks import (
    FIRST_LEVEL_OPTIONS,
    NOT_FOR_TRIALS,
    TRIAL_OPTIONS,
    first_level_options,
    trial_options,
)
from ...options.first_level import TimingOptions
from ...options.trials import TrialOptions
from ...steps.first_level.checks import prepare_first_level
from ...steps.runs.from_bids import (
    Analysis,
    Found,
    Query,
    find_analyses,
    inputs_of,
    study_conditions,
    with_meshes,
)
from ...steps.runs.gather import RunInputs
from ...steps.runs.voxels import data_gb
from ...steps.trials.prepare import prepare_trials
from ...workflows import init_first_level_wf, init_trials_wf
from ..arguments import given
from ..console import Warner, say, show_clocks
from ..running.engine import choose_engine, run_workflows, workflow_name
from ..running.plugins import LOCAL
from ..trials import show_trials
from .common import model_of, query_of, report_failures, show_pairs, unused_flags, with_model
from .compare import is_asked_for
from .model import check_nodes, run_nodes, with_basis
from .study_shape import learn_shapes, say_when_to_learn, under_shape, with_learning


def _naming(analysis: Analysis, notes: list[str], by_session: bool) -> Naming:
    folder, key = f"sub-{analysis.subject}/", analysis.prefix[:-1]
    sessions = analysis.sessions() if by_session else {}
    return Naming(
        key,
        folder + analysis.prefix,
        [folder + prefix for prefix in analysis.run_prefixes],
        {folder + prefix: runs for prefix, runs in sessions.items() if prefix != analysis.prefix},
        key,
        notes,
    )


def _replaced_runs(out: Path, naming: Naming, inputs: RunInputs) -> list[str]:
    """Warn where new results of the same name leave out runs that the earlier ones had."""
    summary = out / (naming.prefix + SUMMARY)
    with suppress(InputError):
        before = {Path(run.bold[0]).name for run in Results(summary).summary.runs if run.bold}
        if lost := before - {Path(path).name for path in inputs.bold_files}:
            return [f"this replaces earlier results that also had {listing(sorted(lost), 3)}."]
    return []


@dataclass(frozen=True)
class _Ready:
    """An analysis that passed its checks, with the size of its largest run in GB."""

    analysis: Analysis
    naming: Naming
    inputs: RunInputs
    size: float
    options: dict[str, Any]
    runs: list[Run]
    is_trials: bool = False
    is_as_checked: bool = False  # whether its inputs and options still give those `runs`


def _prepare(
    inputs: RunInputs, chosen: Chosen, known: Callable[[], list[str]]
) -> tuple[RunInputs, list[Run]]:
    """Other subjects' events are read only if a contrast may name a condition of theirs."""
    try:
        return inputs, prepare_first_level(inputs, chosen)
    except InputError:
        if not inputs.contrasts:
            raise
    inputs = replace(inputs, known_conditions=known())
    return inputs, prepare_first_level(inputs, chosen)


def _check_levels(runs: list[Run], known: Callable[[], list[str]]) -> None:
    """A model declares its conditions, so a mistyped one would only seem empty."""
    present = {each.name for run in runs for each in run.experiment.conditions}
    for name in {name for each in runs[0].contrasts for name in each.terms} - present:
        if (level := re.fullmatch(r"trial_type\.([^.^]+)", name)) and level[1] not in known():
            raise InputError(
                f"The model tests {name!r}, and the events have only {listing(known())}."
            )


def _prepare_model(
    inputs: RunInputs, chosen: Chosen, known: Callable[[], list[str]]
) -> tuple[RunInputs, list[Run], dict[str, InputError]]:
    """Also returns why each contrast cannot be made, where others can."""

    def attempt(contrasts: list[Any]) -> tuple[RunInputs, list[Run]] | InputError:
        try:
            found = _prepare(replace(inputs, contrasts=contrasts), chosen, levels)
            _check_levels(found[1], known)
        except InputError as error:
            return error
        return found

    def levels() -> list[str]:
        return [start + name for name in known() for start in ("", "trial_type.")]

    every = list(inputs.contrasts)
    if not isinstance(whole := attempt(every), InputError):
        return *whole, {}
    sound = next((each for each in every if not isinstance(attempt([each]), InputError)), None)
    if sound is None:
        raise whole
    tried = [(each, attempt([sound, each]) if each is not sound else None) for each in every]
    rest = attempt([each for each, found in tried if not isinstance(found, InputError)])
    if isinstance(rest, InputError):
        raise rest
    names = ((each if isinstance(each, str) else each[0], found) for each, found in tried)
    return *rest, {name: found for name, found in names if isinstance(found, InputError)}


def _check(
    arguments: argparse.Namespace,
    query: Query,
    found: Found,
    model: StatsModel | None,
    options: dict[str, Any],
    warn: Warner,
) -> list[_Ready]:
    """The analyses that can run; the others join `found.failures`."""
    ready, timing = [], first_level_options(options)[TimingOptions]
    warnings: list[tuple[str, str]] = []
    conditions_of = cache(lambda task: study_conditions(query, task, timing))
    for analysis in found.analyses:
        if arguments.dry_run:
            show_pairs(analysis)
        try:
            own, about_basis = with_basis(with_meshes(options, analysis, query), analysis)
            inputs, notes = inputs_of(analysis, chosen := first_level_options(own))
            notes += about_basis
            inputs = replace(inputs, contrasts=[*inputs.contrasts, *(arguments.contrasts or ())])
            known = partial(conditions_of, analysis.runs[0].bold.written.get("task", ""))
            if model:
                inputs, runs, unmade = _prepare_model(inputs, chosen, known)
                found.failures |= {f"contrast {name}": error for name, error in unmade.items()}
                notes += [f"Contrast {name!r} could not be made." for name in unmade]
            else:
                inputs, runs = _prepare(inputs, chosen, known)
            if not (is_whole := len(runs) == len(analysis.runs)):  # the others' notes would be lost
                notes += [note for note in runs[0].notes if note.startswith(LEFT_OUT)]
                analysis.runs = [analysis.runs[each.index] for each in runs]
                inputs = replace(
                    inputs_of(analysis, chosen)[0],
                    contrasts=inputs.contrasts,
                    known_conditions=inputs.known_conditions,
                )
        except InputError as error:
            found.failures[analysis.prefix[:-1]] = error
            continue
        general = [*(model.notes if model else ()), *analysis.notes]  # these were shown already
        naming = _naming(analysis, general + notes, bool(model and "session" in model.combines))
        notes += [note for each in runs for note in each.notes]
        notes += _replaced_runs(arguments.out, naming, inputs)
        warnings += [(f"{naming.key}: ", note) for note in notes]
        ready.append(
            _Ready(analysis, naming, inputs, data_gb(runs), own, runs, is_as_checked=is_whole)
        )
    warn.each(warnings)
    show_clocks(run.settings for each in ready for run in each.runs)
    return ready


def _for_trials(each: _Ready) -> _Ready:
    """The shape is learned unless the method is the canonical one."""
    names = {name for group in TRIAL_OPTIONS for name, _, _ in group.declared()}
    options = {k: v for k, v in each.options.items() if k in names and k not in NOT_FOR_TRIALS}
    options["method"] = "canonical" if options.get("method") == "canonical" else "adaptive"
    own, key = each.naming, f"{each.naming.key}_trials"
    naming = Naming(
        key, f"{own.prefix}trials_", own.run_prefixes, title=own.title, run_files="trials"
    )
    inputs = replace(each.inputs, contrasts=())
    return replace(
        each, naming=naming, inputs=inputs, options=options, is_trials=True, is_as_checked=False
    )


def _with_trials(
    arguments: argparse.Namespace, ready: list[_Ready], failures: dict[str, InputError]
) -> list[_Ready]:
    """The analyses, and the single trials of those that pass their checks too."""
    added = []
    for each in ready:
        each = _for_trials(replace(each, options=each.options | given(arguments, [TrialOptions])))
        try:
            prepare_trials(each.inputs, trial_options(each.options))
            added.append(each)
        except InputError as error:
            failures[each.naming.key] = error
    return ready + added


def _fit(arguments: argparse.Namespace, ready: list[_Ready]) -> dict[str, InputError]:
    count, failures = sum(len(each.analysis.runs) for each in ready), dict[str, InputError]()
    engine = choose_engine(arguments, count, max(each.size for each in ready), len(ready))
    # In batches, so that the graphs and their work folders do not grow with the number of subjects.
    step = (32 if engine.is_direct else 4) * engine.nprocs if engine.plugin in LOCAL else len(ready)
    for at in range(0, len(ready), step):
        batch = {}
        for each in ready[at : at + step]:
            build = (
                init_trials_wf
                if each.is_trials
                else partial(init_first_level_wf, tool_outputs=False)
            )
            batch[each.naming.key] = workflow = build(
                name=workflow_name(each.naming.key),
                out_dir=arguments.out,
                report=not arguments.no_report,
                _naming=each.naming,
                **engine.resources(each.size),
                **each.options,
            )
            workflow.get_node("inputnode").inputs.trait_set(**each.inputs.traits())
            if each.is_as_checked:
                engine.take_runs(workflow, each.runs)
        failures |= run_workflows(batch, engine, arguments.out)
    return failures


def run(arguments: argparse.Namespace) -> int:
    if arguments.compare or is_asked_for(arguments):
        flag = "--compare" if arguments.compare else "--test"
        raise InputError(f"{flag} belongs to the group level.", ExitCode.USAGE)
    if arguments.trials and arguments.model:
        raise InputError(
            "--trials takes the events as they are, so it does not go with --model.", ExitCode.USAGE
        )
    model, warn = model_of(arguments), Warner()
    warn(unused_flags(arguments, (*FIRST_LEVEL_OPTIONS, *[TrialOptions] * arguments.trials)))
    options = with_learning(arguments, with_model(given(arguments, FIRST_LEVEL_OPTIONS), model))
    first_level_options(options)
    query = query_of(arguments, model)
    found = find_analyses(query, model)
    warn([*(model.notes if model else ()), *found.notes])
    ready = _check(arguments, query, found, model, options, warn)
    if model and ready:
        check_nodes(arguments, model, ((each.analysis, each.runs) for each in ready))
        if not all(map(model.is_within_subjects, model.higher)):
            say("The model's nodes across subjects are run by the group level.")
    if arguments.dry_run or not ready:
        return report_failures(found.failures, len(ready))

    describe_derivative(arguments.out, query.bids_dir, query.derivatives)
    if arguments.learn_from == "study":
        shapes = learn_shapes(arguments, [each.analysis for each in ready], options, query, warn)
        found.failures |= {k[:-1]: v for k, v in shapes.items() if isinstance(v, InputError)}
        ready = [
            replace(each, options=under_shape(each.options, shape), is_as_checked=False)
            for each in ready
            if isinstance(shape := shapes[each.analysis.study], Path)
        ]
        if arguments.learn_only or not ready:
            return report_failures(found.failures, len(ready))
    if arguments.trials:
        ready = _with_trials(arguments, ready, found.failures)
    found.failures |= _fit(arguments, ready)
    done = [each for each in ready if each.naming.key not in found.failures]
    finished = [each.naming for each in done if not each.is_trials]
    for own in (each.naming for each in done if each.is_trials):
        show_trials(arguments.out / (own.prefix + SUMMARY), warn, f"{own.title}: ")
    warn.each(
        (f"{naming.key}: ", note)
        for naming in finished
        for note in Results(arguments.out / (naming.prefix + SUMMARY)).summary.warnings
    )
    if (
        model
        and finished
        and any(
            model.is_within_subjects(n) and not model.only_combines_runs(n) for n in model.higher
        )
    ):
        prefixes = (prefix for each in finished for prefix in (each.prefix, *each.run_prefixes))
        runs = (Results(arguments.out / (prefix + SUMMARY)) for prefix in prefixes)
        run_nodes(arguments, model, runs, False, warn, found.failures)
    say_when_to_learn([each.analysis for each in ready], options)
    if finished:
        say(
            f"Finished {counted(len(finished), 'analysis', 'analyses')}. The results are "
            f"in {arguments.out}"
        )
    return report_failures(found.failures, len(finished))
