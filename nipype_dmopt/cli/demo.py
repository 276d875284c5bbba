"""Simulate a small study and analyse it; nothing is downloaded."""

import argparse
from pathlib import Path

from .arguments import Parser, absolute
from .console import say, show_table
from .help import CommandHelp, add_flag

_METHODS = ("canonical", "optimized", "learned")
# For each stage: what is said, the output folder, and the BIDS app's arguments.
_STAGES = (
    (
        "Fitting them with each location's response, learned from the other subjects.",
        "learned",
        "participant --learn-from study",
    ),
    (
        "Fitting them with the canonical HRF.",
        "canonical",
        "participant --method canonical --no-report",
    ),
    ("Fitting them with optimized designs.", "optimized", "participant"),
    (
        "Testing the group and the whole responses, and comparing the shapes.",
        "optimized",
        "group --test facesVsHouses=faces-houses --compare faces houses",
    ),
)

HELP = CommandHelp(
    usage="dmopt demo [OUT] [--two-groups]",
    description=(
        "Simulate a small study and analyse it; nothing is downloaded. Its regions "
        "respond early, on time or late. It is fitted by three methods, and a table shows "
        "how close each comes to the truth."
    ),
    examples={
        "Run it all, in the folder dmopt-demo": "dmopt demo",
        "Only write a dataset to try 'dmopt bids' on, as ./trial": "dmopt demo . --two-groups",
    },
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "out",
        nargs="?",
        default="dmopt-demo",
        type=absolute,
        metavar="OUT",
        help="where to write (default: dmopt-demo)",
    )
    add_flag(
        parser,
        "--two-groups",
        common=True,
        action="store_true",
        help="only write OUT/trial, the walk-through's dataset of two groups and two sessions",
    )


def _run_bids_app(study: Path, out: Path, words: list[str]) -> int:
    """Run `dmopt bids` on the simulated study, which has no confounds; returns the exit code."""
    from . import bids

    parser = Parser()
    bids.add_arguments(parser)
    arguments = parser.parse_args([str(study), str(out), "--confound-strategy", "none", *words])
    return bids.run(arguments)


def _show_accuracy(out: Path) -> None:
    """Print each method's mean effect of faces in each region, and how far that is from true."""
    import numpy as np

    from ..io.images.bold import read_map
    from ..simulate import demo

    mean_maps = []  # over the subjects, for each method
    for method in _METHODS:
        paths = (out / method).glob("sub-*/*_contrast-faces_stat-effect_statmap.nii.gz")
        effect_maps = [read_map(path)[0] for path in paths]
        mean_maps.append(np.mean(effect_maps, axis=0))

    rows = []
    effects = []  # regions × methods
    for name, (_, (faces, houses)) in demo.REGIONS.items():
        if faces != houses:  # that region is there for the comparison of the two conditions
            continue
        is_in_region = demo.region(name).ravel("F")
        region_effects = [float(mean_map[is_in_region].mean()) for mean_map in mean_maps]
        effects.append(region_effects)
        rows.append((name, *region_effects))
    errors = np.abs(np.array(effects) - demo.AMPLITUDE)
    rows.append(("mean error", *errors.mean(axis=0).tolist()))

    say(f"\nThe effect of faces, in percent. The truth is {demo.AMPLITUDE:g} in every region.")
    show_table(("region's response", *_METHODS), rows)


def _show_reports(out: Path) -> None:
    """Say which pages to open."""
    learned = out / "learned"
    optimized = out / "optimized"
    subject_report = Path("sub-01", "sub-01_task-demo_report.html")
    say(f"\nOpen {learned / 'group/task-demo_shape/report.html'},")
    say(f"{learned / subject_report} and {optimized / subject_report},")
    say(f"and the pages in {optimized / 'group'}")


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable, publish
    from ..simulate import demo
    from ..steps.simulate import write_demo_study, write_demo_trial
    from .running.workspace import workspace

    out = arguments.out
    check_writable(out)
    if arguments.two_groups:
        with workspace() as work:
            write_demo_trial(work / "trial")
            publish({"trial": work / "trial"}, out, "demo_trial")
        say(f"The dataset is in {out / 'trial'}")
        return 0
    say(
        f"Simulating {demo.SUBJECTS} subjects whose regions differ in the timing of their response."
    )
    with workspace() as work:
        write_demo_study(work / "study")
        publish({"study": work / "study"}, out, "demo")
    for title, folder, app_arguments in _STAGES:
        say(f"\n{title}")
        code = _run_bids_app(out / "study", out / folder, app_arguments.split())
        if code:
            return code
    _show_accuracy(out)
    _show_reports(out)
    return 0
