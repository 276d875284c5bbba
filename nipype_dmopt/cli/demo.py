"""Simulate a small study and analyse it; nothing is downloaded."""

import argparse
from pathlib import Path

from .arguments import Parser, absolute
from .console import say, show_table

_METHODS = ("canonical", "optimized", "learned")
# What is said, the output folder, and the BIDS app's arguments.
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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "out",
        nargs="?",
        default="dmopt-demo",
        type=absolute,
        metavar="OUT",
        help="where to write (default: dmopt-demo)",
    )
    parser.add_argument(
        "--two-groups",
        action="store_true",
        help="only write OUT/trial, the walk-through's dataset of two groups and two sessions",
    )


def _app(study: Path, out: Path, *flags: str) -> int:
    from . import bids

    parser = Parser()
    bids.add_arguments(parser)
    return bids.run(
        parser.parse_args([str(study), str(out), "--confound-strategy", "none", *flags])
    )


def _show_accuracy(out: Path) -> None:
    import numpy as np

    from ..io.images.bold import read_map
    from ..simulate import demo

    means = {}
    for method in _METHODS:
        paths = (out / method).glob("sub-*/*_contrast-faces_stat-effect_statmap.nii.gz")
        means[method] = np.mean([read_map(path)[0] for path in paths], axis=0)
    rows = [
        (name, *(float(means[method][demo.region(name).ravel("F")].mean()) for method in _METHODS))
        for name, (_, (faces, houses)) in demo.REGIONS.items()
        if faces == houses
    ]
    errors = np.abs(np.array([row[1:] for row in rows]) - demo.AMPLITUDE).mean(axis=0)
    say(f"\nThe effect of faces, in percent. The truth is {demo.AMPLITUDE:g} in every region.")
    show_table(("region's response", *_METHODS), [*rows, ("mean error", *map(float, errors))])


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable, publish
    from ..simulate import demo
    from ..steps.simulate import write_demo_study, write_demo_trial
    from .running.workspace import workspace

    out, study = arguments.out, arguments.out / "study"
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
    for title, method, flags in _STAGES:
        say(f"\n{title}")
        if code := _app(study, out / method, *flags.split()):
            return code
    _show_accuracy(out)
    report = Path("sub-01", "sub-01_task-demo_report.html")
    say(f"\nOpen {out / 'learned' / 'group' / 'task-demo_shape' / 'report.html'},")
    say(f"{out / 'learned' / report} and {out / 'optimized' / report},")
    say(f"and the pages in {out / 'optimized' / 'group'}")
    return 0
