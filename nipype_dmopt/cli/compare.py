"""Test whole responses across subjects and groups, or compare two conditions' responses."""

import argparse
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import ExitCode, InputError, counted, listing
from ..options.checks import LOW_RANK_OPTIONS, check_comparison, checked_options
from .arguments import add_contrast, add_execution, add_options, given_options
from .console import Warner, say, show_clocks_and_notes, show_table
from .fit import add_run_arguments, add_subjects, run_inputs
from .help import CommandHelp, add_flag

if TYPE_CHECKING:
    from ..io.stored.responses import ResponseTest
    from ..io.stored.runs import Run
    from ..steps.runs.gather import RunInputs
    from ..workflows.maker import Naming

_ROWS_SHOWN = 10  # of clusters or peaks on the terminal, a round choice; the files have more

HELP = CommandHelp(
    usage=(
        "dmopt compare --bold FILE... --events FILE... --out DIR\n"
        "(--test NAME=a-b... | --conditions A B) [options]"
    ),
    description=(
        "Test whole responses across subjects and groups, with no one shape assumed, or "
        "find where two conditions' responses differ in shape or timing. It takes the "
        "preprocessed runs of six subjects or more, all in one space."
    ),
    examples={
        "Is there a response to faces, whatever its shape?": (
            "dmopt compare --bold sub-*_bold.nii.gz --events sub-*_events.tsv\n"
            "--test faces --out responses"
        ),
        "Where do the responses to faces and to houses differ?": (
            "dmopt compare --bold sub-*_bold.nii.gz --events sub-*_events.tsv\n"
            "--conditions faces houses --out comparison"
        ),
    },
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    main_flags = parser.add_argument_group("the few that matter")
    add_run_arguments(main_flags)
    add_flag(
        main_flags,
        "--conditions",
        common=True,
        nargs=2,
        metavar=("A", "B"),
        help="a pair to compare by the low-rank model",
    )
    add_subjects(main_flags)
    amplitudes = parser.add_argument_group("with --conditions, each subject's amplitude maps")
    add_contrast(amplitudes, common=False)
    amplitudes.add_argument("--no-first-level", action="store_true", help="do not write them")
    add_options(parser, main_flags, LOW_RANK_OPTIONS)
    add_execution(parser)


def _group_step_gb(run_gb: float, n_subjects: int) -> float:
    """The size of data whose fit would take as much memory as the group step does.

    It is a rule of thumb: two runs' worth, and one more for every 25 subjects.
    """
    return run_gb * (2 + n_subjects / 25)


def _show_comparison(summary_path: Path, warn: Warner) -> None:
    """Say where two conditions' responses differ."""
    from ..io.stored.records import read_record
    from ..io.stored.summaries import ComparisonSummary

    summary = read_record(summary_path, ComparisonSummary)
    warn(summary.warnings)
    pair = " and ".join(repr(name) for name in summary.conditions)
    if not summary.selected_voxels:
        say(f"No difference between {pair} was found in {counted(summary.subjects, 'subject')}.")
        return
    say(f"{pair} differ in {summary.selected_voxels:,} of {summary.voxels:,} voxels.")
    header = ("cluster", "voxels", "height difference", "latency difference (s)", "corrected p")
    rows = []
    for cluster in summary.clusters[:_ROWS_SHOWN]:
        name = cluster.region or cluster.cluster
        differences = (cluster.height_difference, cluster.latency_difference)
        rows.append((name, cluster.voxels, *differences, cluster.corrected_p))
    show_table(header, rows)


def _finding_of(test: "ResponseTest") -> str:
    """What it means, in words, that a location passes the test."""
    cohort = test.cohort
    if cohort.within and cohort.groups:
        return "the groups change differently"
    if cohort.within:
        return "the response changes"
    if cohort.groups:
        return "the groups differ"
    return "there is a response"


def _show_peaks(test: "ResponseTest") -> None:
    """Print the strongest peaks, with the verdict on each pair of curves."""
    header = ["peak", "size", "corrected p"]
    for baseline, other in test.differences.values():
        header.append(f"{test.curves[other]} against {test.curves[baseline]}")
    rows = []
    for peak in test.peaks[:_ROWS_SHOWN]:
        verdicts = peak.verdicts.values()
        rows.append((peak.name, peak.size, peak.p["response"], *verdicts))
    show_table(header, rows)


def _show_test(summary_path: Path, warn: Warner) -> None:
    """Say what one test of a whole response found.

    The test asks whether there is a "response" of any shape, or a difference in it; the same with
    the "canonical" HRF alone; and with groups, whether they differ in "shape" and not just by a
    factor. These are the keys of `test.found`.
    """
    from ..io.stored.responses import ResponseTest
    from ..io.stored.results import Folder

    results = Folder(summary_path, ResponseTest)
    test = results.summary
    n_passed = test.found
    warn(test.warnings)
    locations = results.masked_space.counted(n_passed["response"])
    finding = f"{_finding_of(test)} in {locations} of {test.voxels:,}"
    text = f"Test {test.contrast.name!r}: {finding}; "
    text += f"the canonical test alone finds {n_passed['canonical']:,}."
    if "shape" in n_passed:
        text += f" They differ in shape in {n_passed['shape']:,}."
    say(text)
    if n_passed["response"] or n_passed.get("shape"):
        _show_peaks(test)


def check_study(
    inputs: "RunInputs", values: dict[str, Any], pair: Sequence[str], subjects: Sequence[str]
) -> list[list["Run"]]:
    """Each subject's runs, under the options in `values`. Makes each refusal that needs no data.

    `pair` has the two conditions to compare, and `subjects` has each run's label. Either may be
    empty.
    """
    from ..steps.lowrank.subjects import prepare_study
    from ..steps.responses.prepare import prepare_tests

    options = checked_options(values, LOW_RANK_OPTIONS)
    check_comparison(options, has_conditions=bool(pair))
    runs_by_subject: dict[str, list[Run]] = {}
    if pair:
        runs_by_subject = prepare_study(inputs, options, pair, subjects).subjects
    if values.get("test"):
        runs_by_subject, cohort = prepare_tests(inputs, options, subjects)
        if cohort.covariates:
            say(f"The tests adjust for the covariates {listing(cohort.covariates)}.")
    return list(runs_by_subject.values())


def compare(
    arguments: argparse.Namespace,
    study: list[list["Run"]],
    input_traits: dict[str, Any],
    options: dict[str, Any],
    warn: Warner,
    naming: "Naming | None" = None,
) -> None:
    """Run the workflow on a `study` from `check_study`, and say what it found.

    `input_traits` go to its inputnode, and `options` to `init_low_rank_wf`. Only the BIDS app gives
    a `naming`.
    """
    from ..io.stored.summaries import SUMMARY
    from ..steps.runs.voxels import data_gb
    from ..workflows import init_low_rank_wf
    from .running.engine import choose_engine, workflow_name
    from .running.execute import run_one

    name = "low_rank_wf"
    folder = arguments.out
    if naming:
        name = workflow_name(naming.key)
        folder = arguments.out / naming.prefix
    runs = list(chain.from_iterable(study))
    run_gb = data_gb(runs)
    engine = choose_engine(arguments, len(study), run_gb)
    resources = engine.resources(_group_step_gb(run_gb, len(study)))
    workflow = init_low_rank_wf(
        name=name,
        out_dir=arguments.out,
        report=not arguments.no_report,
        _naming=naming,
        **resources,
        **options,
    )
    workflow.get_node("inputnode").inputs.trait_set(**input_traits)
    compare_node = workflow.get_node("compare")
    if compare_node:
        # The subjects' own fits may run at the same time, and then get half of the cores.
        share = 0.5 if workflow.get_node("fit") else 1
        engine.give_cores(compare_node, share)
    tests_node = workflow.get_node("tests")
    if tests_node:
        engine.run_here(tests_node)
    run_one(workflow, engine, arguments.out)

    if compare_node:
        _show_comparison(folder / SUMMARY, warn)
    if tests_node:
        for contrast in runs[0].contrasts:
            _show_test(folder / f"test-{contrast.label}" / SUMMARY, warn)


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable

    options = given_options(arguments, LOW_RANK_OPTIONS)
    inputs = run_inputs(arguments)
    pair = arguments.conditions
    subjects = arguments.subjects
    warn = Warner()
    if inputs.contrasts and not pair:
        message = "--contrast needs --conditions. To test a contrast across subjects, use --test."
        raise InputError(message, ExitCode.USAGE)
    if options.get("write_covariance"):
        warn(["--write-covariance has no effect here, since no single run's results are written."])
    if pair:
        check_writable(arguments.out, "compare --conditions")
    else:
        check_writable(arguments.out)
    study = check_study(inputs, options, pair or (), subjects or ())
    show_clocks_and_notes(list(chain.from_iterable(study)), warn)

    input_traits = inputs.traits()
    if subjects:
        input_traits["subjects"] = subjects
    options["conditions"] = pair
    options["first_level"] = not arguments.no_first_level
    compare(arguments, study, input_traits, options, warn)
    say(f"The results are in {arguments.out}")
    return 0
