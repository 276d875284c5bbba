"""A learned shape in a report, and the report of a study's shape."""

from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import counted
from ..io.files import FilePath
from ..io.stored.records import fields_of, read_record
from ..io.stored.shapes import Shape, StudyFacts
from .canvas import BLUE, COLOURS, GREY, Picture, curves, short
from .design_figures import shape_figure
from .local import add_local
from .methods_text import with_references
from .page import Page, renamed

_FEATURES = {"time_to_peak": "Peak (s)", "width": "Width (s)", "evidence_z": "Evidence (z)"}
_SUBJECTS = {
    "label": "Subject",
    "group": "Group",
    "offset": "Delay from the others (s)",
    "delay": "Own delay (s)",
    "stretch": "Own width (×)",
    "evidence_z": "Evidence (z)",
}
_AXES = ("time from onset (s)", "% BOLD for an effect of 1")
_OF_ONE_SHAPE = (
    "One response shape was learned across subjects (after Bai et al. 2010), under a prior "
    "centred on the canonical HRF. Each subject's own shape was learned without their data."
)
_OF_LOCATIONS = (
    "Each location's response was the posterior mean over a library of plausible responses, under "
    "a prior learned from all locations (after Bai et al. 2010). Each subject's responses were "
    "learned without their data, and then moved by one delay for that subject."
)


def add_shape(page: Page, path: FilePath) -> None:
    """What a subject's shape.json has: a response for each location, or one shape."""
    shape = read_record(path, Shape)
    if shape.local or shape.offset is not None:
        add_local(page, Path(path), shape)
    else:
        _add_one_shape(page, shape, "Learned shape")


def _add_one_shape(page: Page, shape: Shape, title: str) -> None:
    text = shape.reason or (
        f"The response peaks at {shape.time_to_peak:.1f} s, is {shape.width:.1f} s wide "
        f"at half its height, and undershoots by {shape.undershoot:.0%}."
    )
    band = " The band is a pointwise 95 % interval." * (shape.lower is not None)
    parcels = [{"parcel": label, **fields_of(curve)} for label, curve in shape.parcels.items()]
    headings = {"parcel": "Parcel", "used": "Own shape", **_FEATURES}
    section = page.add(title, text + band, rows=renamed(parcels, headings))
    if shape.used or shape.learned is not None:
        section.draw(shape_figure, shape)


def _held_out_figure(study: StudyFacts) -> Picture:
    first, *others = [each.whole for each in study.held_out if each.whole is not None]

    def add_others(axes: Any) -> None:
        axes.lines[0].set(linewidth=0.6)
        for curve in others:
            axes.plot(study.times, curve, color=BLUE, linewidth=0.6)

    labels = _AXES[0], "height (no unit)"
    return curves(
        "Each shape learned without a subject", labels, {"": (study.times, first)}, add_others
    )


def _groups_figure(shape: Shape, study: StudyFacts) -> Picture:
    def bands(axes: Any) -> None:
        for curve, colour in zip(study.groups.values(), COLOURS, strict=False):
            if curve.lower is not None:
                axes.fill_between(
                    shape.times, curve.lower, curve.upper, color=colour, alpha=0.2, linewidth=0
                )

    lines = {name: (shape.times, curve.response) for name, curve in study.groups.items()}
    return curves("Each group's shape", _AXES, lines, bands)


def _offsets_figure(study: StudyFacts) -> Picture:
    def paint(axes: Any) -> None:
        members = sorted(study.subjects, key=lambda member: member.offset or 0.0)
        for group, colour in zip(study.groups or [None], cycle(COLOURS)):
            ranks = [rank for rank, member in enumerate(members, 1) if member.group == group]
            offsets = [members[rank - 1].offset for rank in ranks]
            axes.scatter(ranks, offsets, 14, colour, label=short(group or ""))
        axes.axhline(0, color=GREY, linewidth=0.5)
        axes.set(title="Each subject's delay", xlabel="subjects, sorted", xticks=[])
        axes.set(ylabel="delay from the others (s)")
        if study.groups:
            axes.legend()

    return Picture("Each subject's delay from the others, in seconds", paint)


def study_shape_page(path: FilePath, title: str) -> Page:
    shape = read_record(path, Shape)
    study = shape.study
    assert study
    about = f"{counted(len(study.subjects), 'subject')}, {counted(len(shape.inputs), 'run')}."
    page = Page(f"The study's response{': ' * bool(title)}{title}", about, shape.warnings)
    add_local(page, Path(path), shape)
    _add_one_shape(page, shape, "One shape for all locations" if shape.local else "Learned shape")
    if any(each.whole is not None for each in study.held_out):
        page.sections[-1].draw(_held_out_figure, study)
    if study.groups:
        test = "There are too few subjects to test whether they differ."
        if study.group_p is not None:
            test = (
                f"A test for equal delays and widths in all groups gives p = {study.group_p:.2g}."
            )
        rows = [{"group": name, **fields_of(curve)} for name, curve in study.groups.items()]
        section = page.add("Groups", test, rows=renamed(rows, {"group": "Group", **_FEATURES}))
        section.draw(_groups_figure, shape, study)
    low, high = np.percentile([each.delay for each in study.subjects], [25, 75])
    is_shown = {"group": bool(study.groups), "offset": bool(shape.local)}
    headings = {key: name for key, name in _SUBJECTS.items() if is_shown.get(key, True)}
    section = page.add(
        "Subjects",
        f"Half of them respond {low:+z.1f} to {high:+z.1f} s from the canonical HRF. "
        "The evidence is for a response in the subject's own data.",
        rows=renamed([fields_of(member) for member in study.subjects], headings),
    )
    if shape.local:
        section.paragraphs.append("A subject's responses all move by their delay from the others.")
        section.draw(_offsets_figure, study)
    page.add("Methods", *with_references([_OF_LOCATIONS if shape.local else _OF_ONE_SHAPE]))
    return page
