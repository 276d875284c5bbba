"""Estimate one amplitude for each trial."""

import argparse
from pathlib import Path

from ..options.trials import NOT_FOR_TRIALS, TRIAL_OPTIONS, trial_options
from .arguments import add_execution, add_options, given
from .console import Warner, say, show_clocks
from .fit import add_run_arguments, run_inputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "dmopt trials --bold FILE... --events FILE... --out DIR [options]"
    common = parser.add_argument_group("the few that matter")
    add_run_arguments(common)
    add_options(parser, common, TRIAL_OPTIONS, skip=NOT_FOR_TRIALS)
    add_execution(parser)


def show_trials(summary: Path, warn: Warner, where: str = "") -> None:
    from ..io.stored.records import read_record
    from ..io.stored.trials import TrialSummary

    found = read_record(summary, TrialSummary)
    warn(found.warnings, where)
    say(f"{where}Estimated {found.trials - found.not_estimated:,} of {found.trials:,} trials.")


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable
    from ..steps.trials.prepare import prepare_trials

    options, inputs, warn = given(arguments, TRIAL_OPTIONS), run_inputs(arguments), Warner()
    check_writable(arguments.out, "trials")
    runs, _ = prepare_trials(inputs, trial_options(options))
    show_clocks(each.settings for each in runs)
    warn(note for each in runs for note in each.notes)

    from ..steps.runs.voxels import data_gb
    from ..workflows import init_trials_wf
    from .running.engine import choose_engine
    from .running.execute import run_one

    size = data_gb(runs)
    engine = choose_engine(arguments, len(runs), size)
    workflow = init_trials_wf(
        out_dir=arguments.out,
        report=not arguments.no_report,
        **engine.resources(1.5 * size),
        **options,
    )
    workflow.get_node("inputnode").inputs.trait_set(**inputs.traits())
    run_one(workflow, engine, arguments.out)
    show_trials(arguments.out / "summary.json", warn)
    say(f"The results are in {arguments.out}")
    return 0
