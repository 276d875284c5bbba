"""Fit preprocessed BOLD runs and write contrast maps."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import counted, listing
from ..options.checks import FIRST_LEVEL_OPTIONS, first_level_options
from .arguments import add_contrast, add_execution, add_files, add_options, add_out, given
from .console import Warner, say, show_clocks, show_table

if TYPE_CHECKING:
    from ..steps.runs.gather import RunInputs


def add_run_arguments(group: Any) -> None:
    """The flags that `fit` and `compare` share."""
    add_files(group, "--bold", "bold_files", "preprocessed runs", required=True)
    group.add_argument(
        "--events",
        nargs="+",
        action="append",
        metavar="FILE",
        help="an events table or SPM .mat file for each run; or FSL three-column files, as FILE "
        "or CONDITION=FILE, with one --events for each run; or AFNI's stim_times, with a row a run",
    )
    add_out(group)
    add_files(group, "--mask", "mask_files", "one mask, or one for each run; by default automatic")
    add_files(group, "--confounds", "confounds_files", "a confounds table for each run")
    about = "for each run, the volumes to censor: AFNI's censor.1D, or their numbers from 0"
    add_files(group, "--censor", "outlier_files", about)


def add_subjects(group: Any) -> None:
    about = "each run's subject; by default the sub- label in its path, else one a run"
    group.add_argument("--subjects", nargs="+", metavar="LABEL", help=about)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "dmopt fit --bold FILE... --events FILE... --out DIR [options]"
    common = parser.add_argument_group("the few that matter")
    add_run_arguments(common)
    add_contrast(common)
    ready = parser.add_argument_group("a ready design, in place of events")
    add_files(ready, "--design", "design_files", "a table or design.mat for each run")
    add_files(
        ready,
        "--design-contrasts",
        "design_contrasts",
        "its design.con or design.json; by default the one beside it",
    )
    add_options(parser, common, FIRST_LEVEL_OPTIONS)
    add_execution(parser)


def run_inputs(arguments: argparse.Namespace) -> "RunInputs":
    from ..io.tables.events import split_named
    from ..steps.runs.gather import RunInputs

    def located(entry: str) -> str:
        name, path = split_named(entry)
        return f"{name}={os.path.abspath(path)}" if name else os.path.abspath(path)

    groups = [[located(entry) for entry in group] for group in arguments.events or ()]
    per_run = [[entry] for entry in groups[0]] if len(groups) == 1 else groups
    return RunInputs.of(vars(arguments) | {"events_files": per_run})


def show_results(summary: Path, warn: Warner) -> None:
    from ..io.stored.results import Results

    results = Results(summary)
    warn(results.summary.warnings)
    first, runs = results.summary.settings.runs[0], results.summary.runs
    say(
        f"Fitted {counted(len(runs), 'run')} and {results.masked_space.counted()}; method: "
        f"{first.method}."
    )
    if (delay := results.summary.delay) and delay.good_news:
        say(delay.good_news)
    if delay and delay.share_losing is not None and not delay.good_news:
        say(
            f"{delay.share_losing:.0%} of the responding locations lose over a fifth of their "
            "effect under this response; --method local learns each one's own."
        )
    if first.confounds or first.censored_volumes:
        say(
            f"Run 1 has {counted(len(first.censored_volumes), 'censored volume')} "
            f"and the confounds {listing(first.confounds, 6)}."
        )
    show_table(
        ("contrast", "test", "dof", "peak z", "required effect (median of map)"),
        ((c.name, c.kind, f"{c.dof:g}", c.peak_z, c.median_required) for c in results.contrasts),
    )


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable
    from ..steps.first_level.checks import prepare_first_level

    options, inputs, warn = given(arguments, FIRST_LEVEL_OPTIONS), run_inputs(arguments), Warner()
    check_writable(arguments.out, "fit")
    runs = prepare_first_level(inputs, first_level_options(options))
    show_clocks(each.settings for each in runs)
    warn(note for each in runs for note in each.notes)

    from ..steps.runs.voxels import data_gb
    from ..workflows import init_first_level_wf
    from .running.engine import choose_engine
    from .running.execute import run_one

    size = data_gb(runs)
    engine = choose_engine(arguments, len(runs), size)
    workflow = init_first_level_wf(
        out_dir=arguments.out,
        report=not arguments.no_report,
        tool_outputs=False,
        **engine.resources(size),
        **options,
    )
    workflow.get_node("inputnode").inputs.trait_set(**inputs.traits())
    engine.take_runs(workflow, runs)
    for last in filter(None, map(workflow.get_node, ("combine", "report"))):
        engine.give_cores(last)
    run_one(workflow, engine, arguments.out)
    show_results(arguments.out / "summary.json", warn)
    say(f"The maps are in {arguments.out}")
    if not arguments.no_report:
        say(f"The report is {arguments.out / 'report.html'}")
    return 0
