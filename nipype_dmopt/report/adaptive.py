"""A learned shape in a report, and the report of a study's shape.

A *shape* is an HRF that was learned from data, as stored in shape.json. It is *local* if each
location has its own. A subject's `delay` is from the canonical HRF, and their `offset` from the
other subjects, both in seconds.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import counted
from ..io.files import FilePath
from ..io.stored.records import fields_of, read_record
from ..io.stored.shapes import Shape, StudyFacts
from .canvas import (
    BLUE,
    COLOURS,
    ONSET_AXIS,
    RESPONSE_AXES,
    Picture,
    curves,
    draw_band,
    draw_zero_line,
    nth_colour,
    shortened,
)
from .design_figures import shape_figure
from .local import add_local_responses
from .methods_text import with_references
from .page import Page, Section, under_headings, with_colon

_FEATURE_HEADINGS = {"time_to_peak": "Peak (s)", "width": "Width (s)", "evidence_z": "Evidence (z)"}
_SUBJECT_HEADINGS = {
    "label": "Subject",
    "group": "Group",
    "offset": "Delay from the others (s)",
    "delay": "Own delay (s)",
    "stretch": "Own width (×)",
    "evidence_z": "Evidence (z)",
}
_ONE_SHAPE_METHODS = (
    "One response shape was learned across subjects (after Bai et al. 2010), under a prior "
    "centred on the canonical HRF. Each subject's own shape was learned without their data."
)
_LOCAL_METHODS = (
    "Each location's response was the posterior mean over a library of plausible responses, under "
    "a prior learned from all locations (after Bai et al. 2010). Each subject's responses were "
    "learned without their data, and then moved by one delay for that subject."
)


def add_shape(page: Page, path: FilePath) -> None:
    """Add what a subject's shape.json has: a response for each location, or one shape."""
    shape = read_record(path, Shape)
    if shape.local or shape.offset is not None:
        add_local_responses(page, Path(path), shape)
    else:
        _add_one_shape(page, shape, "Learned shape")


def _add_one_shape(page: Page, shape: Shape, title: str) -> Section:
    """Add a section on the shape that all locations share, with a row for any parcel's."""
    text = shape.reason
    if not text:
        text = (
            f"The response peaks at {shape.time_to_peak:.1f} s, is {shape.width:.1f} s wide "
            f"at half its height, and undershoots by {shape.undershoot:.0%}."
        )
    if shape.lower is not None:
        text += " The band is a pointwise 95 % interval."
    parcels = [{"parcel": label, **fields_of(curve)} for label, curve in shape.parcels.items()]
    headings = {"parcel": "Parcel", "used": "Own shape", **_FEATURE_HEADINGS}
    section = page.add(title, text, rows=under_headings(parcels, headings))
    if shape.used or shape.learned is not None:
        section.draw(shape_figure, shape)
    return section


def _held_out_figure(study: StudyFacts) -> Picture:
    """Plot the shapes that were each learned without some subjects, to show how they vary."""
    first, *others = [shapes.whole for shapes in study.held_out if shapes.whole is not None]

    def draw_others(axes: Any) -> None:
        axes.lines[0].set(linewidth=0.6)
        for curve in others:
            axes.plot(study.times, curve, color=BLUE, linewidth=0.6)

    labels = (ONSET_AXIS, "height (no unit)")
    lines = {"": (study.times, first)}
    return curves("Each shape learned without a subject", labels, lines, draw_others)


def _groups_figure(shape: Shape, study: StudyFacts) -> Picture:
    def draw_bands(axes: Any) -> None:
        for curve, colour in zip(study.groups.values(), COLOURS, strict=False):
            if curve.lower is not None:
                draw_band(axes, shape.times, curve.lower, curve.upper, colour)

    lines = {name: (shape.times, curve.response) for name, curve in study.groups.items()}
    return curves("Each group's shape", RESPONSE_AXES, lines, draw_bands)


def _offsets_figure(study: StudyFacts) -> Picture:
    def paint(axes: Any) -> None:
        subjects = sorted(study.subjects, key=lambda subject: subject.offset or 0.0)
        for index, group in enumerate(study.groups or [None]):
            ranks = []
            offsets = []
            for rank, subject in enumerate(subjects, start=1):
                if subject.group == group:
                    ranks.append(rank)
                    offsets.append(subject.offset)
            axes.scatter(ranks, offsets, s=14, c=nth_colour(index), label=shortened(group or ""))
        draw_zero_line(axes)
        axes.set(title="Each subject's delay", xlabel="subjects, sorted", xticks=[])
        axes.set(ylabel="delay from the others (s)")
        if study.groups:
            axes.legend()

    return Picture("Each subject's delay from the others, in seconds", paint)


def _add_groups(page: Page, shape: Shape, study: StudyFacts) -> None:
    if study.group_p is None:
        text = "There are too few subjects to test whether they differ."
    else:
        text = f"A test for equal delays and widths in all groups gives p = {study.group_p:.2g}."
    groups = [{"group": name, **fields_of(curve)} for name, curve in study.groups.items()]
    headings = {"group": "Group", **_FEATURE_HEADINGS}
    section = page.add("Groups", text, rows=under_headings(groups, headings))
    section.draw(_groups_figure, shape, study)


def _add_subjects(page: Page, shape: Shape, study: StudyFacts) -> None:
    delays = [subject.delay for subject in study.subjects]
    low, high = np.percentile(delays, [25, 75])
    headings = dict(_SUBJECT_HEADINGS)
    if not study.groups:
        del headings["group"]
    if not shape.local:
        del headings["offset"]
    subjects = [fields_of(subject) for subject in study.subjects]
    section = page.add(
        "Subjects",
        f"Half of them respond {low:+z.1f} to {high:+z.1f} s from the canonical HRF. "
        "The evidence is for a response in the subject's own data.",
        rows=under_headings(subjects, headings),
    )
    if shape.local:
        section.paragraphs.append("A subject's responses all move by their delay from the others.")
        section.draw(_offsets_figure, study)


def study_shape_page(path: FilePath, title: str) -> Page:
    """Build the report of `dmopt learn` from a study's shape.json."""
    shape = read_record(path, Shape)
    study = shape.study
    assert study
    subjects = counted(len(study.subjects), "subject")
    runs = counted(len(shape.inputs), "run")
    page = Page(with_colon("The study's response", title), f"{subjects}, {runs}.", shape.warnings)
    if shape.local:
        shape_title = "One shape for all locations"
        methods = _LOCAL_METHODS
    else:
        shape_title = "Learned shape"
        methods = _ONE_SHAPE_METHODS
    add_local_responses(page, Path(path), shape)
    section = _add_one_shape(page, shape, shape_title)
    if any(shapes.whole is not None for shapes in study.held_out):
        section.draw(_held_out_figure, study)
    if study.groups:
        _add_groups(page, shape, study)
    _add_subjects(page, shape, study)
    page.add("Methods", *with_references([methods]))
    return page
