"""Estimate one amplitude for each trial."""

import argparse
from pathlib import Path

from ..options.trials import NOT_FOR_TRIALS, TRIAL_OPTIONS, trial_options
from .arguments import add_execution, add_options, given_options
from .console import Warner, say, show_clocks_and_notes
from .fit import add_run_arguments, run_inputs
from .help import CommandHelp

_MEMORY_FACTOR = 1.5  # memory is asked for as for a fit of so much more data; a round allowance

HELP = CommandHelp(
    usage="dmopt trials --bold FILE... --events FILE... --out DIR [options]",
    description=(
        "Estimate one amplitude for each trial of a subject, as for decoding. Each run "
        "gets trials.nii.gz, with a volume a trial, and trials.tsv, with a row a trial."
    ),
    examples={
        "Two runs, each under the shape learned from the other": (
            "dmopt trials --bold run1.nii.gz run2.nii.gz --events run1.tsv run2.tsv\n--out trials"
        )
    },
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    main_flags = parser.add_argument_group("the few that matter")
    add_run_arguments(main_flags)
    add_options(parser, main_flags, TRIAL_OPTIONS, skip=NOT_FOR_TRIALS)
    add_execution(parser)


def show_trials(summary_path: Path, warn: Warner, prefix: str = "") -> None:
    """Say how many trials were estimated. The line and each warning start with `prefix`."""
    from ..io.stored.records import read_record
    from ..io.stored.trials import TrialSummary

    summary = read_record(summary_path, TrialSummary)
    warn(summary.warnings, prefix)
    n_estimated = summary.trials - summary.not_estimated
    say(f"{prefix}Estimated {n_estimated:,} of {summary.trials:,} trials.")


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable
    from ..steps.trials.prepare import prepare_trials

    options = given_options(arguments, TRIAL_OPTIONS)
    inputs = run_inputs(arguments)
    warn = Warner()
    check_writable(arguments.out, "trials")
    runs, _ = prepare_trials(inputs, trial_options(options))
    show_clocks_and_notes(runs, warn)

    # Only now, so that a refusal does not wait for Nipype's import.
    from ..steps.runs.voxels import data_gb
    from ..workflows import init_trials_wf
    from .running.engine import choose_engine
    from .running.execute import run_one

    run_gb = data_gb(runs)
    engine = choose_engine(arguments, len(runs), run_gb)
    workflow = init_trials_wf(
        out_dir=arguments.out,
        report=not arguments.no_report,
        **engine.resources(_MEMORY_FACTOR * run_gb),
        **options,
    )
    workflow.get_node("inputnode").inputs.trait_set(**inputs.traits())
    run_one(workflow, engine, arguments.out)

    show_trials(arguments.out / "summary.json", warn)
    say(f"The results are in {arguments.out}")
    return 0
