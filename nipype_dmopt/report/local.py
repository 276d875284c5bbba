"""Each location's learned response in a report: maps of its timing, and its curves."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, spread_evenly
from ..io.images.bold import read_map
from ..io.images.spaces import MaskedSpace, NamedRegions
from ..io.stored.local import ResponseFile, responses_beside
from ..io.stored.results import map_stem
from ..io.stored.shapes import LocalMaps, LocalShapes, Shape
from ..methods.adaptive.local import FEATURES
from ..methods.adaptive.mixture import CLEAR_Z
from ..model.hrf import canonical
from ..model.library import CANONICAL_FORM, CANONICAL_PEAK, peaks_and_widths
from ..options.first_level import DataOptions
from .brain import map_figure, regions_figure
from .canvas import BLUE, GREY, Picture, curves
from .page import Page

_TIMES = np.arange(-4, 28, 0.2)  # seconds from the onset
_AXES = ("time from onset (s)", "% BOLD for an effect of 1")
_MOST_CURVES = 60  # more would hide each other
_NAMES = {"timeToPeak": "Time to peak", "width": "Width"}


def _feature_figures(masked_space: MaskedSpace, maps: dict[str, Array], name: str) -> list[Picture]:
    """A feature beside the canonical HRF's, and its uncertainty, where a response is clear."""
    is_clear, title = maps["evidence"] > CLEAR_Z, _NAMES[name]
    usual = CANONICAL_PEAK if name == "timeToPeak" else peaks_and_widths()[1][0, CANONICAL_FORM]
    beyond = np.where(is_clear, maps[name] - usual, np.nan)
    unit = f"s beyond {usual:.1f}"
    if isinstance(masked_space.space, NamedRegions):
        reach = 1.96 * maps[f"{name}SD"]
        return [regions_figure(masked_space, beyond, f"{title}, with 95 % intervals", unit, reach)]
    return [
        *map_figure(masked_space, beyond, title, unit, np.ones(len(beyond))),
        *map_figure(masked_space, maps[f"{name}SD"], f"{title}: uncertainty", "posterior SD (s)"),
    ]


def _some_responses(file: ResponseFile, kind: str, locations: Array) -> Picture:
    chosen = locations[spread_evenly(len(locations), _MOST_CURVES)]
    whole_data = len(file.sets.coefficients) - 1
    coefficients = file.at(whole_data, chosen)[list(file.sets.kinds).index(kind)]
    responses = file.curves(_TIMES) @ coefficients.T

    def add_the_others(axes: Any) -> None:
        axes.lines[0].set(linewidth=0.6)
        axes.plot(_TIMES, responses, color=BLUE, linewidth=0.5, alpha=0.5, zorder=1)

    lines = {"learned": (_TIMES, responses[:, 0]), "canonical": (_TIMES, canonical()(_TIMES))}
    return curves("Responses of locations that respond clearly", _AXES, lines, add_the_others)


def _describe(masked_space: MaskedSpace, entry: LocalMaps) -> str:
    if entry.time_to_peak is None or entry.width is None:
        return "No location responds clearly."
    return (
        f"{entry.locations:,} of {masked_space.counted()} respond clearly, and are "
        "shown. The middle "
        f"half peak at {entry.time_to_peak[0]:.1f} to {entry.time_to_peak[2]:.1f} s, and are "
        f"{entry.width[0]:.1f} to {entry.width[2]:.1f} s wide at half their height. The maps "
        "show how far each is beyond the canonical HRF."
    )


def add_local(page: Page, shape_file: Path, shape: Shape) -> None:
    """A section for each kind of dynamics and each group, if the responses were learned here."""
    if shape.offset is not None:
        side = "later" if shape.offset > 0 else "earlier"
        page.add(
            "Each location's response",
            "The responses were learned from other data, whose report maps them. This subject "
            f"responds {abs(shape.offset):.1f} s {side} than those, and all were moved by that.",
        )
    if shape.local is None:
        return
    file = ResponseFile(responses_beside(shape_file))
    meshes = shape.settings.options[DataOptions].surface
    for entry in shape.local.maps:
        maps = {}
        for name in FEATURES:
            path = shape_file.with_name(entry.start + map_stem(name) + shape.local.extension)
            values, space = read_map(path)
            maps[name] = values[file.sets.locations]
        masked_space = MaskedSpace(space, file.sets.locations, meshes)
        title = "Each location's response"
        if len(file.sets.kinds) > 1:
            title += f" to {entry.kind} trials"
        if entry.group is not None:
            title += f": {entry.group}"
        section = page.add(title, _describe(masked_space, entry))
        if not entry.locations:
            continue
        for name in _NAMES:
            section.draw(_feature_figures, masked_space, maps, name)
        if entry.group is None:
            clear = masked_space.locations[maps["evidence"] > CLEAR_Z]
            section.draw(_some_responses, file, entry.kind, clear)


def response_figure(runs: Sequence[LocalShapes], location: int, place: str) -> Picture:
    """The response with which one location was fitted, as a mean over the runs."""
    file = ResponseFile(runs[0].path)
    numbers = sorted({number for run in runs for number in run.sets})
    coefficients = np.mean([file.at(n, np.array([location]))[:, 0] for n in numbers], axis=0)
    responses = coefficients @ file.curves(_TIMES - runs[0].delay).T
    names = ["learned"] if len(responses) == 1 else file.sets.kinds
    lines = {name: (_TIMES, response) for name, response in zip(names, responses, strict=True)}
    lines["canonical"] = (_TIMES, canonical()(_TIMES)[:, 0])

    def baseline(axes: Any) -> None:
        axes.axhline(0, color=GREY, linewidth=0.5)

    return curves(f"The response at the peak ({place})", _AXES, lines, baseline)
