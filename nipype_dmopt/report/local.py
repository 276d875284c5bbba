"""Each location's learned response in a report: maps of its timing, and its curves.

`--method local` learns them (docs/methods.md, "A response for each location"). Each is a mixture of
a few basis *curves*. There is one for each *kind* of trial, or of dynamics: brief or sustained. A
*set* is all locations' coefficients, as learned from one part of the data or from all.

`maps` has an array over the learned locations for each *feature*: "timeToPeak" and "width" in
seconds, their posterior SDs "timeToPeakSD" and "widthSD", and "evidence", a z. A response is
*clear* where that exceeds `CLEAR_Z`.
"""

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
from .canvas import BLUE, RESPONSE_AXES, Picture, curves, draw_zero_line
from .page import Page

_TIMES = np.arange(-4, 28, 0.2)  # seconds from the onset
_MOST_CURVES = 60  # more would hide each other
_SDS_OF_95_PERCENT = 1.96  # half the width of a normal distribution's central 95 %
_FEATURE_TITLES = {"timeToPeak": "Time to peak", "width": "Width"}


def _canonical_feature(feature: str) -> float:
    """Return the canonical HRF's time to peak or its width, in seconds."""
    if feature == "timeToPeak":
        return CANONICAL_PEAK
    _, widths = peaks_and_widths()
    return widths[0, CANONICAL_FORM]  # a form's width is the same at every delay


def _feature_figures(
    masked_space: MaskedSpace, maps: dict[str, Array], feature: str
) -> list[Picture]:
    """Map a feature beside the canonical HRF's where a response is clear, and its uncertainty."""
    title = _FEATURE_TITLES[feature]
    is_clear = maps["evidence"] > CLEAR_Z
    canonical_value = _canonical_feature(feature)
    excess = np.where(is_clear, maps[feature] - canonical_value, np.nan)
    posterior_sd = maps[f"{feature}SD"]
    unit = f"s beyond {canonical_value:.1f}"
    if isinstance(masked_space.space, NamedRegions):
        half_widths = _SDS_OF_95_PERCENT * posterior_sd
        title += ", with 95 % intervals"
        return [regions_figure(masked_space, excess, title, unit, half_widths)]
    even_background = np.ones(len(excess))  # with a background, a map is drawn as signed
    return [
        *map_figure(masked_space, excess, title, unit, even_background),
        *map_figure(masked_space, posterior_sd, f"{title}: uncertainty", "posterior SD (s)"),
    ]


def _sample_responses_figure(file: ResponseFile, kind: str, locations: Array) -> Picture:
    """Plot the responses to one `kind` of trial at an even sample of the `locations`."""
    sample = locations[spread_evenly(len(locations), _MOST_CURVES)]
    last_set = len(file.sets.coefficients) - 1  # the one that was learned from all data
    kind_index = list(file.sets.kinds).index(kind)
    coefficients = file.at(last_set, sample)[kind_index]  # locations × curves
    responses = file.curves(_TIMES) @ coefficients.T  # times × locations

    def draw_others(axes: Any) -> None:
        axes.lines[0].set(linewidth=0.6)
        axes.plot(_TIMES, responses, color=BLUE, linewidth=0.5, alpha=0.5, zorder=1)

    lines = {"learned": (_TIMES, responses[:, 0]), "canonical": (_TIMES, canonical()(_TIMES))}
    return curves("Responses of locations that respond clearly", RESPONSE_AXES, lines, draw_others)


def _timing_text(masked_space: MaskedSpace, entry: LocalMaps) -> str:
    if entry.time_to_peak is None or entry.width is None:
        return "No location responds clearly."
    early, _, late = entry.time_to_peak  # the quartiles
    narrow, _, wide = entry.width
    return (
        f"{entry.locations:,} of {masked_space.counted()} respond clearly, and are shown. "
        f"The middle half peak at {early:.1f} to {late:.1f} s, and are "
        f"{narrow:.1f} to {wide:.1f} s wide at half their height. The maps "
        "show how far each is beyond the canonical HRF."
    )


def _add_feature_maps(
    page: Page,
    file: ResponseFile,
    entry: LocalMaps,
    masked_space: MaskedSpace,
    maps: dict[str, Array],
) -> None:
    """Add the section of one kind of dynamics, for all subjects or for one group."""
    title = "Each location's response"
    if len(file.sets.kinds) > 1:
        title += f" to {entry.kind} trials"
    if entry.group is not None:
        title += f": {entry.group}"
    section = page.add(title, _timing_text(masked_space, entry))
    if not entry.locations:
        return
    for feature in _FEATURE_TITLES:
        section.draw(_feature_figures, masked_space, maps, feature)
    if entry.group is None:
        clear_locations = masked_space.locations[maps["evidence"] > CLEAR_Z]
        section.draw(_sample_responses_figure, file, entry.kind, clear_locations)


def add_local_responses(page: Page, shape_file: Path, shape: Shape) -> None:
    """Add a section for each kind of dynamics and each group, if the responses were learned here.

    If they were learned elsewhere, add one that gives this subject's delay from them.
    """
    if shape.offset is not None:
        direction = "later" if shape.offset > 0 else "earlier"
        page.add(
            "Each location's response",
            "The responses were learned from other data, whose report maps them. This subject "
            f"responds {abs(shape.offset):.1f} s {direction} than those, and all were moved by "
            "that.",
        )
    if shape.local is None:
        return
    file = ResponseFile(responses_beside(shape_file))
    locations = file.sets.locations
    meshes = shape.settings.options[DataOptions].surface
    for entry in shape.local.maps:
        maps = {}
        for feature in FEATURES:
            name = entry.start + map_stem(feature) + shape.local.extension
            values, space = read_map(shape_file.with_name(name))
            maps[feature] = values[locations]
        _add_feature_maps(page, file, entry, MaskedSpace(space, locations, meshes), maps)


def response_figure(runs: Sequence[LocalShapes], location: int, place: str) -> Picture:
    """Plot the response with which one location was fitted, as a mean over the runs.

    `place` names the location in the title.
    """
    file = ResponseFile(runs[0].path)
    set_numbers: set[int] = set()
    for run in runs:
        set_numbers.update(run.sets)
    locations = np.array([location])
    by_set = [file.at(number, locations)[:, 0] for number in sorted(set_numbers)]
    coefficients = np.mean(by_set, axis=0)  # kinds × curves
    responses = coefficients @ file.curves(_TIMES - runs[0].delay).T  # kinds × times
    names = file.sets.kinds
    if len(responses) == 1:
        names = ["learned"]
    lines = {name: (_TIMES, response) for name, response in zip(names, responses, strict=True)}
    lines["canonical"] = (_TIMES, canonical()(_TIMES)[:, 0])
    return curves(f"The response at the peak ({place})", RESPONSE_AXES, lines, draw_zero_line)
