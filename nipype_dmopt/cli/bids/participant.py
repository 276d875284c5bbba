"""`dmopt bids ... participant`: one first-level workflow for each subject and task.

An *analysis* is one subject's runs that are combined, and a *study* is all subjects' analyses of
one task and space. A `model` is a BIDS Stats Model, and *nodes* are its nodes, not Nipype's. A
*shape* is a learned HRF. `failures` are by the name of the analysis, study or contrast that failed;
the others go on.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nipype import Workflow

from ...errors import ExitCode, InputError, counted
from ...io.bids.derivative import describe_derivative
from ...io.bids.stats_model import StatsModel
from ...io.stored.results import Results
from ...io.stored.summaries import SUMMARY
from ...options.base import option_names
from ...options.checks import FIRST_LEVEL_OPTIONS, first_level_options
from ...options.trials import NOT_FOR_TRIALS, TRIAL_OPTIONS, TrialOptions, trial_options
from ...steps.adaptive.supplied import method_for
from ...steps.runs.from_bids import Query, find_analyses
from ...steps.trials.prepare import prepare_trials
from ...workflows import init_first_level_wf, init_trials_wf
from ...workflows.maker import Naming
from ..arguments import given_options
from ..console import Warner, say
from ..running.engine import Engine, choose_engine, workflow_name
from ..running.execute import run_workflows
from ..running.plugins import LOCAL_PLUGINS
from ..trials import show_trials
from .checks import CheckedAnalysis, check_analyses
from .common import key_of, model_of, notes_on_unused_flags, query_of, report_failures, with_model
from .compare import asks_for_comparison
from .design import design_flags
from .model import check_nodes, run_nodes
from .study_shape import learn_shapes, say_when_to_learn, under_shape, with_learning

# On one machine the analyses run in batches, so that the graphs and their work folders do not grow
# with the number of subjects. The size is a round choice.
_BATCH_ANALYSES_A_CORE = 8


def _refuse_misplaced_flags(arguments: argparse.Namespace) -> None:
    if asks_for_comparison(arguments):
        flag = "--compare" if arguments.compare else "--test"
        raise InputError(f"{flag} belongs to the group level.", ExitCode.USAGE)
    if arguments.trials and arguments.model:
        raise InputError(
            "--trials takes the events as they are, so it does not go with --model.", ExitCode.USAGE
        )


def _warn_of_unused_flags(arguments: argparse.Namespace, warn: Warner) -> None:
    used_groups = list(FIRST_LEVEL_OPTIONS)
    if arguments.trials:
        used_groups.append(TrialOptions)
    warn(notes_on_unused_flags(arguments, used_groups))
    flags = design_flags(arguments)
    if flags:
        warn([f"The participant level does not use {', '.join(flags)} here."])


def _options_of(arguments: argparse.Namespace, model: StatsModel | None) -> dict[str, Any]:
    """The options of the flags, with those that a model and --learn-from imply."""
    options = given_options(arguments, FIRST_LEVEL_OPTIONS)
    options = with_model(options, model)
    options = with_learning(arguments, options)
    first_level_options(options)  # to refuse them once, and not for each subject
    return options


def _check_model(
    arguments: argparse.Namespace, model: StatsModel, analyses: list[CheckedAnalysis]
) -> None:
    """Refuse a node above the run level that could not be fitted, and say where the rest run."""
    check_nodes(arguments, model, [(checked.analysis, checked.runs) for checked in analyses])
    if not all(model.is_within_subjects(node) for node in model.higher):
        say("The model's nodes across subjects are run by the group level.")


def _under_learned_shapes(
    arguments: argparse.Namespace,
    analyses: list[CheckedAnalysis],
    options: dict[str, Any],
    query: Query,
    warn: Warner,
    failures: dict[str, InputError],
) -> list[CheckedAnalysis]:
    """Learn each study's responses, and return the analyses that can be fitted under them.

    A study whose learning fails joins the `failures`.
    """
    outcomes = learn_shapes(
        arguments, [checked.analysis for checked in analyses], options, query, warn
    )
    shapes: dict[str, tuple[Path, str]] = {}  # each study's shape.json, and the method for it
    for prefix, outcome in outcomes.items():
        if isinstance(outcome, InputError):
            failures[key_of(prefix)] = outcome
        else:
            shapes[prefix] = (outcome, method_for(outcome))
    shaped_analyses = []
    for checked in analyses:
        if checked.analysis.study in shapes:
            shape_path, method = shapes[checked.analysis.study]
            fit_options = under_shape(checked.options, shape_path, method)
            shaped_analyses.append(replace(checked, options=fit_options, is_as_checked=False))
    return shaped_analyses


def _as_trials(checked: CheckedAnalysis, trial_values: dict[str, Any]) -> CheckedAnalysis:
    """The analysis of the same runs' single trials, with the options in `trial_values` added."""
    usable_names = set(option_names(TRIAL_OPTIONS)) - set(NOT_FOR_TRIALS)
    all_options = checked.options | trial_values
    options = {name: value for name, value in all_options.items() if name in usable_names}
    if options.get("method") not in ("canonical", "local"):
        options["method"] = "adaptive"  # trials have no optimized design, so they learn one shape
    naming = Naming(
        key=f"{checked.naming.key}_trials",
        prefix=f"{checked.naming.prefix}trials_",
        run_prefixes=checked.naming.run_prefixes,
        title=checked.naming.title,
        run_files="trials",
    )
    inputs = replace(checked.inputs, contrasts=())
    return replace(
        checked, naming=naming, inputs=inputs, options=options, is_trials=True, is_as_checked=False
    )


def _trial_analyses(
    arguments: argparse.Namespace, analyses: list[CheckedAnalysis], failures: dict[str, InputError]
) -> list[CheckedAnalysis]:
    """The analyses of single trials that pass their checks; the others join the `failures`."""
    trial_values = given_options(arguments, [TrialOptions])
    trial_analyses = []
    for checked in analyses:
        trials = _as_trials(checked, trial_values)
        try:
            prepare_trials(trials.inputs, trial_options(trials.options))
            trial_analyses.append(trials)
        except InputError as error:
            failures[trials.naming.key] = error
    return trial_analyses


def _build_workflow(
    arguments: argparse.Namespace, checked: CheckedAnalysis, engine: Engine
) -> Workflow:
    """The workflow of one analysis, with its inputs set."""
    init_workflow: Any = partial(init_first_level_wf, tool_outputs=False)
    if checked.is_trials:
        init_workflow = init_trials_wf
    workflow = init_workflow(
        name=workflow_name(checked.naming.key),
        out_dir=arguments.out,
        report=not arguments.no_report,
        _naming=checked.naming,
        **engine.resources(checked.run_gb),
        **checked.options,
    )
    workflow.get_node("inputnode").inputs.trait_set(**checked.inputs.traits())
    if checked.is_as_checked:
        engine.reuse_checked_runs(workflow, checked.runs)
    return workflow


def _fit(arguments: argparse.Namespace, analyses: list[CheckedAnalysis]) -> dict[str, InputError]:
    """Run the analyses' workflows; returns the failures."""
    n_runs = sum(len(checked.analysis.runs) for checked in analyses)
    run_gb = max(checked.run_gb for checked in analyses)
    engine = choose_engine(arguments, n_runs, run_gb, len(analyses))
    batch_size = len(analyses)
    if engine.plugin in LOCAL_PLUGINS:
        batch_size = _BATCH_ANALYSES_A_CORE * engine.nprocs
    failures: dict[str, InputError] = {}
    for start in range(0, len(analyses), batch_size):
        workflows = {}
        for checked in analyses[start : start + batch_size]:
            workflows[checked.naming.key] = _build_workflow(arguments, checked, engine)
        failures |= run_workflows(workflows, engine, arguments.out)
    return failures


def _show_finished(out: Path, finished: list[CheckedAnalysis], warn: Warner) -> None:
    """Say how many single trials were estimated, and then print the fits' warnings."""
    for checked in finished:
        if checked.is_trials:
            naming = checked.naming
            show_trials(out / (naming.prefix + SUMMARY), warn, f"{naming.title}: ")
    prefixed_notes = []
    for checked in finished:
        if not checked.is_trials:
            naming = checked.naming
            summary = Results(out / (naming.prefix + SUMMARY)).summary
            prefixed_notes += [(f"{naming.key}: ", note) for note in summary.warnings]
    warn.with_prefixes(prefixed_notes)


def _run_subject_nodes(
    arguments: argparse.Namespace, model: StatsModel, namings: list[Naming], warn: Warner
) -> dict[str, InputError]:
    """Fit the nodes within subjects that do more than combine runs; returns the failures."""
    has_such_nodes = any(
        model.is_within_subjects(node) and not model.only_combines_runs(node)
        for node in model.higher
    )
    if not has_such_nodes:
        return {}
    prefixes = []
    for naming in namings:
        prefixes += [naming.prefix, *naming.run_prefixes]
    fits = (Results(arguments.out / (prefix + SUMMARY)) for prefix in prefixes)
    failures, _ = run_nodes(arguments, model, fits, warn, across_subjects=False)
    return failures


def run(arguments: argparse.Namespace) -> int:
    _refuse_misplaced_flags(arguments)
    model = model_of(arguments)
    warn = Warner()
    _warn_of_unused_flags(arguments, warn)
    options = _options_of(arguments, model)
    query = query_of(arguments, model)
    dataset = find_analyses(query, model)
    model_notes = model.notes if model else ()
    warn([*model_notes, *dataset.notes])
    analyses = check_analyses(arguments, query, dataset, model, options, warn)
    failures = dataset.failures
    if model and analyses:
        _check_model(arguments, model, analyses)
    if arguments.dry_run or not analyses:
        return report_failures(failures, len(analyses))

    describe_derivative(arguments.out, query.bids_dir, query.derivatives)
    if arguments.learn_from == "study":
        analyses = _under_learned_shapes(arguments, analyses, options, query, warn, failures)
        if arguments.learn_only or not analyses:
            return report_failures(failures, len(analyses))
    if arguments.trials:
        analyses = analyses + _trial_analyses(arguments, analyses, failures)
    failures |= _fit(arguments, analyses)

    finished = [checked for checked in analyses if checked.naming.key not in failures]
    _show_finished(arguments.out, finished, warn)
    fit_namings = [checked.naming for checked in finished if not checked.is_trials]
    if model and fit_namings:
        failures |= _run_subject_nodes(arguments, model, fit_namings, warn)
    say_when_to_learn([checked.analysis for checked in analyses], options)
    if fit_namings:
        count = counted(len(fit_namings), "analysis", "analyses")
        say(f"Finished {count}. The results are in {arguments.out}")
    return report_failures(failures, len(fit_namings))
