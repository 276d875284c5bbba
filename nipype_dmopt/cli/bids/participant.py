"""`dmopt bids ... participant`: one first-level workflow for each subject and task."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

from ...errors import ExitCode, InputError, counted
from ...io.bids.derivative import describe_derivative
from ...io.stored.results import Results
from ...io.stored.summaries import SUMMARY
from ...options.checks import FIRST_LEVEL_OPTIONS, first_level_options
from ...options.trials import NOT_FOR_TRIALS, TRIAL_OPTIONS, TrialOptions, trial_options
from ...steps.adaptive.supplied import method_for
from ...steps.runs.from_bids import find_analyses
from ...steps.trials.prepare import prepare_trials
from ...workflows import init_first_level_wf, init_trials_wf
from ...workflows.maker import Naming
from ..arguments import given
from ..console import Warner, say
from ..running.engine import choose_engine, workflow_name
from ..running.execute import run_workflows
from ..running.plugins import LOCAL
from ..trials import show_trials
from .checks import CheckedAnalysis, check_analyses
from .common import model_of, query_of, report_failures, unused_flags, with_model
from .compare import is_asked_for
from .design import design_flags
from .model import check_nodes, run_nodes
from .study_shape import learn_shapes, say_when_to_learn, under_shape, with_learning


def _for_trials(each: CheckedAnalysis) -> CheckedAnalysis:
    """Trials have no optimized design, so such a method learns one shape."""
    names = {name for group in TRIAL_OPTIONS for name, _, _ in group.declared()}
    options = {k: v for k, v in each.options.items() if k in names and k not in NOT_FOR_TRIALS}
    if options.get("method") not in ("canonical", "local"):
        options["method"] = "adaptive"
    own, key = each.naming, f"{each.naming.key}_trials"
    naming = Naming(
        key, f"{own.prefix}trials_", own.run_prefixes, title=own.title, run_files="trials"
    )
    inputs = replace(each.inputs, contrasts=())
    return replace(
        each, naming=naming, inputs=inputs, options=options, is_trials=True, is_as_checked=False
    )


def _with_trials(
    arguments: argparse.Namespace, ready: list[CheckedAnalysis], failures: dict[str, InputError]
) -> list[CheckedAnalysis]:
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


def _fit(arguments: argparse.Namespace, ready: list[CheckedAnalysis]) -> dict[str, InputError]:
    count, failures = sum(len(each.analysis.runs) for each in ready), dict[str, InputError]()
    engine = choose_engine(arguments, count, max(each.size for each in ready), len(ready))
    # In batches, so that the graphs and their work folders do not grow with the number of subjects.
    step = 8 * engine.nprocs if engine.plugin in LOCAL else len(ready)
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
    if is_asked_for(arguments):
        flag = "--compare" if arguments.compare else "--test"
        raise InputError(f"{flag} belongs to the group level.", ExitCode.USAGE)
    if arguments.trials and arguments.model:
        raise InputError(
            "--trials takes the events as they are, so it does not go with --model.", ExitCode.USAGE
        )
    model, warn = model_of(arguments), Warner()
    warn(unused_flags(arguments, (*FIRST_LEVEL_OPTIONS, *[TrialOptions] * arguments.trials)))
    if flags := design_flags(arguments):
        warn([f"The participant level does not use {', '.join(flags)} here."])
    options = with_learning(arguments, with_model(given(arguments, FIRST_LEVEL_OPTIONS), model))
    first_level_options(options)
    query = query_of(arguments, model)
    found = find_analyses(query, model)
    warn([*(model.notes if model else ()), *found.notes])
    ready = check_analyses(arguments, query, found, model, options, warn)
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
        methods = {path: method_for(path) for path in shapes.values() if isinstance(path, Path)}
        ready = [
            replace(
                each, options=under_shape(each.options, shape, methods[shape]), is_as_checked=False
            )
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
        run_nodes(arguments, model, runs, warn, found.failures, across=False)
    say_when_to_learn([each.analysis for each in ready], options)
    if finished:
        say(
            f"Finished {counted(len(finished), 'analysis', 'analyses')}. The results are "
            f"in {arguments.out}"
        )
    return report_failures(found.failures, len(finished))
