"""Fit preprocessed BOLD runs and write contrast maps."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import counted, listing
from ..options.checks import FIRST_LEVEL_OPTIONS, first_level_options
from .arguments import add_contrast, add_execution, add_files, add_options, add_out, given_options
from .console import Warner, say, show_clocks_and_notes, show_table
from .help import CommandHelp, add_flag

if TYPE_CHECKING:
    from ..steps.runs.gather import RunInputs

_CONFOUNDS_NAMED = 6  # on the terminal: enough for the six motion parameters

HELP = CommandHelp(
    usage="dmopt fit --bold FILE... --events FILE... --out DIR [options]",
    description=(
        "Fit one subject's preprocessed BOLD runs, and write contrast maps in percent "
        "signal change. Open report.html in the output folder first. For a whole study "
        "that fMRIPrep has prepared, use 'dmopt bids'."
    ),
    examples={
        "One run, with conditions named as in the events' trial_type column": (
            "dmopt fit --bold bold.nii.gz --events events.tsv\n"
            "--contrast 'difference=faces-houses' --out results"
        ),
        "Two runs, each fitted under the responses learned from the other": (
            "dmopt fit --bold run1.nii.gz run2.nii.gz --events run1.tsv run2.tsv\n"
            "--method local --smoothing-fwhm 5 --out results"
        ),
    },
)


def add_run_arguments(section: Any) -> None:
    """Add the flags for the runs' files, which `fit`, `learn`, `trials` and `compare` share."""
    add_files(section, "--bold", "bold_files", "preprocessed runs", required=True)
    add_flag(
        section,
        "--events",
        common=True,
        nargs="+",
        action="append",
        metavar="FILE",
        help="an events table or SPM .mat file for each run; or FSL three-column files, as FILE "
        "or CONDITION=FILE, with one --events for each run; or AFNI's stim_times, with a row a run",
    )
    add_out(section)
    add_files(
        section,
        "--mask",
        "mask_files",
        "one mask, or one for each run; by default automatic",
        common=True,
    )
    add_files(
        section, "--confounds", "confounds_files", "a confounds table for each run", common=True
    )
    add_files(
        section,
        "--censor",
        "outlier_files",
        "for each run, the volumes to censor: AFNI's censor.1D, or their numbers from 0",
    )


def add_subjects(section: Any) -> None:
    add_flag(
        section,
        "--subjects",
        common=True,
        nargs="+",
        metavar="LABEL",
        help="each run's subject; by default the sub- label in its path, else one a run",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    main_flags = parser.add_argument_group("the few that matter")
    add_run_arguments(main_flags)
    add_contrast(main_flags)
    ready_design = parser.add_argument_group("a ready design, in place of events")
    add_files(ready_design, "--design", "design_files", "a table or design.mat for each run")
    add_files(
        ready_design,
        "--design-contrasts",
        "design_contrasts",
        "its design.con or design.json; by default the one beside it",
    )
    add_options(parser, main_flags, FIRST_LEVEL_OPTIONS)
    add_execution(parser)


def _with_absolute_path(entry: str) -> str:
    """A value of --events, which is FILE or CONDITION=FILE, with its file's absolute path."""
    from ..io.tables.events import split_named

    condition, path = split_named(entry)
    if condition:
        return f"{condition}={os.path.abspath(path)}"
    return os.path.abspath(path)


def run_inputs(arguments: argparse.Namespace) -> "RunInputs":
    """The runs' files, from the flags of `add_run_arguments`.

    A lone --events lists a file for each run. If it is repeated, each lists one run's files.
    """
    from ..steps.runs.gather import RunInputs

    events_files = []
    for entries in arguments.events or ():
        events_files.append([_with_absolute_path(entry) for entry in entries])
    if len(events_files) == 1:
        events_files = [[entry] for entry in events_files[0]]
    return RunInputs.of(vars(arguments) | {"events_files": events_files})


def _show_results(summary_path: Path, warn: Warner) -> None:
    """Say what was fitted, and print a row for each contrast."""
    from ..io.stored.results import Results

    results = Results(summary_path)
    summary = results.summary
    warn(summary.warnings)
    first_run = summary.settings.runs[0]
    say(
        f"Fitted {counted(len(summary.runs), 'run')} and {results.masked_space.counted()}; "
        f"method: {first_run.method}."
    )
    delay = summary.delay
    if delay and delay.good_news:
        say(delay.good_news)
    elif delay and delay.share_losing is not None:
        say(
            f"{delay.share_losing:.0%} of the responding locations lose over a fifth of their "
            "effect under this response; --method local learns each one's own."
        )
    if first_run.confounds or first_run.censored_volumes:
        say(
            f"Run 1 has {counted(len(first_run.censored_volumes), 'censored volume')} "
            f"and the confounds {listing(first_run.confounds, _CONFOUNDS_NAMED)}."
        )
    rows = []
    for contrast in results.contrasts:
        dof = f"{contrast.dof:g}"
        rows.append((contrast.name, contrast.kind, dof, contrast.peak_z, contrast.median_required))
    show_table(("contrast", "test", "dof", "peak z", "required effect (median of map)"), rows)


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable
    from ..steps.first_level.checks import prepare_first_level

    options = given_options(arguments, FIRST_LEVEL_OPTIONS)
    inputs = run_inputs(arguments)
    warn = Warner()
    check_writable(arguments.out, "fit")
    runs = prepare_first_level(inputs, first_level_options(options))
    show_clocks_and_notes(runs, warn)

    # Only now, so that a refusal does not wait for Nipype's import.
    from ..steps.runs.voxels import data_gb
    from ..workflows import init_first_level_wf
    from .running.engine import choose_engine
    from .running.execute import run_one

    run_gb = data_gb(runs)
    engine = choose_engine(arguments, len(runs), run_gb)
    workflow = init_first_level_wf(
        out_dir=arguments.out,
        report=not arguments.no_report,
        tool_outputs=False,
        **engine.resources(run_gb),
        **options,
    )
    workflow.get_node("inputnode").inputs.trait_set(**inputs.traits())
    engine.reuse_checked_runs(workflow, runs)
    for name in ("combine", "report"):
        node = workflow.get_node(name)
        if node:
            engine.give_cores(node)
    run_one(workflow, engine, arguments.out)

    _show_results(arguments.out / "summary.json", warn)
    say(f"The maps are in {arguments.out}")
    if not arguments.no_report:
        say(f"The report is {arguments.out / 'report.html'}")
    return 0
