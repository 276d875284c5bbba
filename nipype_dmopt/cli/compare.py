"""Test whole responses across subjects and groups, or compare two conditions' responses."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import ExitCode, InputError, counted, listing
from ..options.checks import LOW_RANK_OPTIONS, check_comparison, checked_options
from .arguments import add_contrast, add_execution, add_options, given
from .console import Warner, say, show_clocks, show_table
from .fit import add_run_arguments, add_subjects, run_inputs

if TYPE_CHECKING:
    from ..io.stored.runs import Run
    from ..steps.runs.gather import RunInputs
    from ..workflows.maker import Naming

_ROWS_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "dmopt compare --bold FILE... --events FILE... (--test NAME=a-b... | --conditions A B) "
        "--out DIR [options]"
    )
    common = parser.add_argument_group("the few that matter")
    add_run_arguments(common)
    common.add_argument(
        "--conditions", nargs=2, metavar=("A", "B"), help="a pair to compare by the low-rank model"
    )
    add_subjects(common)
    each = parser.add_argument_group("with --conditions, each subject's amplitude maps")
    add_contrast(each)
    each.add_argument("--no-first-level", action="store_true", help="do not write them")
    add_options(parser, common, LOW_RANK_OPTIONS)
    add_execution(parser)


def _group_gb(data_gb: float, subjects: int) -> float:
    """The size of data whose fit would take as much memory as the group step does."""
    return data_gb * (2 + subjects / 25)


def _show_comparison(summary: Path, warn: Warner) -> None:
    from ..io.stored.records import read_record
    from ..io.stored.summaries import ComparisonSummary

    found = read_record(summary, ComparisonSummary)
    warn(found.warnings)
    pair = " and ".join(map(repr, found.conditions))
    if not found.selected_voxels:
        say(f"No difference between {pair} was found in {counted(found.subjects, 'subject')}.")
        return
    say(f"{pair} differ in {found.selected_voxels:,} of {found.voxels:,} voxels.")
    header = ("cluster", "voxels", "height difference", "latency difference (s)", "corrected p")
    rows = (
        (c.region or c.cluster, c.voxels, c.height_difference, c.latency_difference, c.corrected_p)
        for c in found.clusters[:_ROWS_SHOWN]
    )
    show_table(header, rows)


def _show_test(summary: Path, warn: Warner) -> None:
    from ..io.stored.responses import ResponseTest
    from ..io.stored.results import Folder

    results = Folder(summary, ResponseTest)
    test, passed = results.summary, results.summary.found
    warn(test.warnings)
    what = "the groups differ" if test.cohort.groups else "there is a response"
    if test.cohort.within:
        what = "the groups change differently" if test.cohort.groups else "the response changes"
    shape = f" They differ in shape in {passed['shape']:,}." if "shape" in passed else ""
    say(
        f"Test {test.contrast.name!r}: {what} in "
        f"{results.masked_space.counted(passed['response'])} of "
        f"{test.voxels:,}; the canonical test alone finds {passed['canonical']:,}.{shape}"
    )
    if passed["response"] or passed.get("shape"):
        compared = [
            " against ".join(test.curves[k] for k in pair[::-1])
            for pair in test.differences.values()
        ]
        rows = ((p.name, p.size, p.p["response"], *p.verdicts.values()) for p in test.peaks)
        show_table(("peak", "size", "corrected p", *compared), list(rows)[:_ROWS_SHOWN])


def check_study(
    inputs: "RunInputs", options: dict[str, Any], pair: Sequence[str], subjects: Sequence[str]
) -> list[list["Run"]]:
    """Each subject's runs. Every refusal that needs no data comes from here."""
    from ..steps.lowrank.subjects import prepare_study
    from ..steps.responses.prepare import prepare_tests

    chosen = checked_options(options, LOW_RANK_OPTIONS)
    check_comparison(chosen, has_conditions=bool(pair))
    runs = prepare_study(inputs, chosen, pair, subjects).subjects if pair else {}
    if options.get("test"):
        runs, cohort = prepare_tests(inputs, chosen, subjects)
        if cohort.covariates:
            say(f"The tests adjust for the covariates {listing(cohort.covariates)}.")
    return list(runs.values())


def compare(
    arguments: argparse.Namespace,
    study: list[list["Run"]],
    fields: dict[str, Any],
    options: dict[str, Any],
    warn: Warner,
    naming: "Naming | None" = None,
) -> None:
    """Run the workflow on a checked `study`, and say what it found. `fields` are its inputs."""
    from ..io.stored.summaries import SUMMARY
    from ..steps.runs.voxels import data_gb
    from ..workflows import init_low_rank_wf
    from .running.engine import choose_engine, workflow_name
    from .running.execute import run_one

    size = data_gb([run for runs in study for run in runs])
    engine = choose_engine(arguments, len(study), size)
    workflow = init_low_rank_wf(
        name=workflow_name(naming.key) if naming else "low_rank_wf",
        out_dir=arguments.out,
        report=not arguments.no_report,
        _naming=naming,
        **engine.resources(_group_gb(size, len(study))),
        **options,
    )
    workflow.get_node("inputnode").inputs.trait_set(**fields)
    if pair := workflow.get_node("compare"):
        engine.give_cores(pair, 0.5 if workflow.get_node("fit") else 1)
    if tests := workflow.get_node("tests"):
        engine.run_here(tests)
    run_one(workflow, engine, arguments.out)
    folder = arguments.out / (naming.prefix if naming else "")
    if pair:
        _show_comparison(folder / SUMMARY, warn)
    for test in study[0][0].contrasts if tests else ():
        _show_test(folder / f"test-{test.label}" / SUMMARY, warn)


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable

    options, warn = given(arguments, LOW_RANK_OPTIONS), Warner()
    inputs, pair, subjects = run_inputs(arguments), arguments.conditions, arguments.subjects
    if inputs.contrasts and not pair:
        message = "--contrast needs --conditions. To test a contrast across subjects, use --test."
        raise InputError(message, ExitCode.USAGE)
    if options.get("write_covariance"):
        warn(["--write-covariance has no effect here, since no single run's results are written."])
    check_writable(arguments.out, "compare --conditions" if pair else None)
    study = check_study(inputs, options, pair or (), subjects or ())
    show_clocks(run.settings for runs in study for run in runs)
    warn(note for runs in study for run in runs for note in run.notes)
    fields = inputs.traits() | ({"subjects": subjects} if subjects else {})
    options |= {"conditions": pair, "first_level": not arguments.no_first_level}
    compare(arguments, study, fields, options, warn)
    say(f"The results are in {arguments.out}")
    return 0
