"""A learned shape in a report, and the report of a study's shape."""

from typing import Any

import numpy as np

from ..errors import counted
from ..io.files import FilePath
from ..io.stored.records import fields_of, read_record
from ..io.stored.shapes import Shape, Study
from .canvas import BLUE, COLOURS, Picture, curves
from .design_figures import shape_figure
from .methods_text import with_references
from .page import Page, renamed

_FEATURES = {"time_to_peak": "Peak (s)", "width": "Width (s)", "evidence_z": "Evidence (z)"}
_SUBJECTS = {
    "label": "Subject",
    "group": "Group",
    "delay": "Own delay (s)",
    "stretch": "Own width (×)",
    "evidence_z": "Evidence (z)",
}
_AXES = ("time from onset (s)", "% BOLD for an effect of 1")


def add_shape(page: Page, shape: Shape) -> None:
    text = shape.reason or (
        f"The response peaks at {shape.time_to_peak:.1f} s, is {shape.width:.1f} s wide "
        f"at half its height, and undershoots by {shape.undershoot:.0%}."
    )
    band = " The band is a pointwise 95 % interval." * (shape.lower is not None)
    parcels = [{"parcel": label, **fields_of(curve)} for label, curve in shape.parcels.items()]
    headings = {"parcel": "Parcel", "used": "Own shape", **_FEATURES}
    section = page.add("Learned shape", text + band, rows=renamed(parcels, headings))
    if shape.used or shape.learned is not None:
        section.draw(shape_figure, shape)


def _held_out_figure(study: Study) -> Picture:
    first, *others = [each.whole for each in study.held_out if each.whole is not None]

    def add_others(axes: Any) -> None:
        axes.lines[0].set(linewidth=0.6)
        for curve in others:
            axes.plot(study.times, curve, color=BLUE, linewidth=0.6)

    labels = _AXES[0], "height (no unit)"
    return curves(
        "Each shape learned without a subject", labels, {"": (study.times, first)}, add_others
    )


def _groups_figure(shape: Shape, study: Study) -> Picture:
    def bands(axes: Any) -> None:
        for curve, colour in zip(study.groups.values(), COLOURS, strict=False):
            if curve.lower is not None:
                axes.fill_between(
                    shape.times, curve.lower, curve.upper, color=colour, alpha=0.2, linewidth=0
                )

    lines = {name: (shape.times, curve.response) for name, curve in study.groups.items()}
    return curves("Each group's shape", _AXES, lines, bands)


def study_shape_page(path: FilePath, title: str) -> Page:
    shape = read_record(path, Shape)
    study = shape.study
    assert study
    about = f"{counted(len(study.subjects), 'subject')}, {counted(len(shape.inputs), 'run')}."
    page = Page(f"The study's response{': ' * bool(title)}{title}", about, shape.warnings)
    add_shape(page, shape)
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
    headings = {key: name for key, name in _SUBJECTS.items() if study.groups or key != "group"}
    page.add(
        "Subjects",
        f"Half of them respond {low:+z.1f} to {high:+z.1f} s from the canonical HRF. "
        "The evidence is for a response in the subject's own data.",
        rows=renamed([fields_of(each) for each in study.subjects], headings),
    )
    method = (
        "One response shape was learned across subjects (after Bai et al. 2010), under a prior "
        "centred on the canonical HRF. Each subject's own shape was learned without their data."
    )
    page.add("Methods", *with_references([method]))
    return page
