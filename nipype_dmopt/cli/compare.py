"""Find where two conditions' responses differ, across subjects."""

import argparse
from pathlib import Path

from ..errors import counted
from ..options.checks import LOW_RANK_OPTIONS, checked_options
from .arguments import add_contrast, add_execution, add_options, given, named
from .console import Warner, say, show_clocks, show_table
from .fit import add_run_arguments, add_subjects, run_inputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "dmopt compare --bold FILE... --events FILE... --conditions A B --out DIR [options]"
    )
    common = parser.add_argument_group("the few that matter")
    add_run_arguments(common)
    common.add_argument(
        "--conditions", nargs=2, required=True, metavar=("A", "B"), help="the pair to compare"
    )
    add_subjects(common)
    each = parser.add_argument_group("each subject's amplitude maps")
    add_contrast(each)
    each.add_argument("--no-first-level", action="store_true", help="do not write them")
    add_options(parser, common, LOW_RANK_OPTIONS)
    add_execution(parser)


def group_gb(data_gb: float, subjects: int) -> float:
    """The size of data whose fit would take as much memory as the group step does."""
    return data_gb * (2 + subjects / 25)


def show_comparison(summary: Path, warn: Warner) -> None:
    from ..io.stored.records import read_record
    from ..io.stored.summaries import Comparison

    found = read_record(summary, Comparison)
    warn(found.warnings)
    pair = " and ".join(map(repr, found.conditions))
    if not found.selected_voxels:
        say(f"No difference between {pair} was found in {counted(found.subjects, 'subject')}.")
        return
    say(f"{pair} differ in {found.selected_voxels:,} of {found.voxels:,} voxels.")
    header = ("cluster", "voxels", "height difference", "latency difference (s)", "corrected p")
    rows = (
        (c.region or c.cluster, c.voxels, c.height_difference, c.latency_difference, c.corrected_p)
        for c in found.clusters[:10]
    )
    show_table(header, rows)


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable
    from ..steps.lowrank.subjects import prepare_study

    options, warn = given(arguments, LOW_RANK_OPTIONS), Warner()
    inputs, chosen = run_inputs(arguments), checked_options(options, LOW_RANK_OPTIONS)
    check_writable(arguments.out)
    study = prepare_study(inputs, chosen, arguments.conditions, arguments.subjects or ())
    runs = study.runs
    show_clocks(each.settings for each in runs)
    warn(note for each in runs for note in each.notes)

    from ..steps.runs.voxels import data_gb
    from ..workflows import init_low_rank_wf
    from .running.engine import choose_engine, run_one

    size = data_gb(runs)
    engine = choose_engine(arguments, len(study.subjects), size)
    workflow = init_low_rank_wf(
        out_dir=arguments.out,
        report=not arguments.no_report,
        first_level=not arguments.no_first_level,
        **engine.resources(group_gb(size, len(study.subjects))),
        **options,
    )
    labels = named(arguments, ("subjects", "conditions"))
    workflow.get_node("inputnode").inputs.trait_set(**inputs.traits(), **labels)
    engine.give_cores(workflow.get_node("compare"), 1 if arguments.no_first_level else 0.5)
    run_one(workflow, engine, arguments.out)
    show_comparison(arguments.out / "summary.json", warn)
    say(f"The results are in {arguments.out}")
    return 0
