"""Write a test's curves, and the maps of their amplitude and timing.

A *test* is a contrast of `compare --test`, and a *curve* is a group's mean response to one trial. A
difference has two *sides*: what it subtracts, and what it adds. A *stem* starts a file's name.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...inference.design import GroupDesign
from ...io.images.spaces import MaskedSpace
from ...io.stored.responses import Cohort, Interval
from ...io.stored.results import Writer
from ...io.tables.table import write_records
from ...methods.responses.curves import GroupCurve, Measure
from ...model.contrasts import Contrast, label_of

_MOST_FRAMES = 40  # of a curve's image, which limits its size
_PLOTTED_STEP = 0.5  # seconds; a round choice
# The library's curves reach further than is worth showing, in both directions. Round choices.
_FIRST_TIME = -4  # seconds from the onset
_TAIL_LEFT_OUT = 8  # seconds
_TABLE_DECIMALS = 6  # of curves.tsv; a round choice
_DESCRIPTIONS = {
    "amplitude": "the largest excursion of the response to one trial",
    "time_to_peak": "the seconds from the onset to it; NaN without a clear peak",
    "rise_time": "the seconds from the onset to half of it; NaN without a clear peak",
}
Estimates = dict[str, dict[str, Array]]  # by stem and measure: (value, lower, upper) × locations


@dataclass(frozen=True)
class NamedCurves:
    """Each curve and its name, by file stem. A difference is its second curve minus its first."""

    curves: dict[str, GroupCurve]
    names: dict[str, str]
    differences: dict[str, tuple[str, str]]

    def add(self, stem: str, name: str, curve: GroupCurve) -> None:
        """Add a curve under its file stem."""
        self.curves[stem] = curve
        self.names[stem] = name


def _expression(row: Mapping[str, float]) -> str:
    """Write a contrast's row of weights as text.

    >>> _expression({"a": 0.5, "b": 0.5}), _expression({"a": 1, "b": -2})
    ('mean of a, b', 'a -2·b')
    """
    terms = {name: weight for name, weight in row.items() if weight}
    weights = list(terms.values())
    if len(terms) > 1 and np.allclose(weights, 1 / len(terms)):
        return f"mean of {', '.join(terms)}"
    text = " ".join(f"{weight:+.3g}·{name}" for name, weight in terms.items())
    text = text.replace("+1·", "+").replace("-1·", "-")
    return text.removeprefix("+")


def _row_names(test: Contrast, cohort: Cohort) -> list[str]:
    """Name the tested rows. With a repeated measure, each later level's change has all of them."""
    expressions = [_expression(row) for row in test.rows]
    if not cohort.within:
        return expressions
    first_level, *later_levels = cohort.within
    names = []
    for level in later_levels:
        for expression in expressions:
            names.append(f"{expression} ({level} − {first_level})")
    return names


def _side_names(test: Contrast, cohort: Cohort) -> list[str]:
    """Name what a difference subtracts, and what it adds."""
    if cohort.within:
        return list(cohort.within)
    weights = test.rows[0]
    subtracted = {name: max(-weight, 0) for name, weight in weights.items()}
    added = {name: max(weight, 0) for name, weight in weights.items()}
    return [_expression(subtracted), _expression(added)]


def _group_differences(prefix: str, stems: dict[str, str]) -> dict[str, tuple[str, str]]:
    """Pair each later group's curve with the first one's. `stems` are the curves', by group."""
    first_group, *later_groups = stems
    differences = {}
    for group in later_groups:
        stem = f"{prefix}difference"
        if len(later_groups) > 1:
            stem += f"-{label_of(group)}"
        differences[stem] = (stems[first_group], stems[group])
    return differences


def curves_of(
    test: Contrast,
    cohort: Cohort,
    design: GroupDesign,
    coefficients: Array,
    sides: Array | None,
    duration: float,
) -> NamedCurves:
    """Return the mean curves of a test, for a trial of `duration` seconds.

    They are each group's, with how it differs from the first; or else the contrast's, and those of
    its `sides`. `coefficients` is subjects × rows × shapes × locations; `sides` has two such rows.
    """
    named = NamedCurves({}, {}, {})
    row_names = _row_names(test, cohort)
    for row, row_name in enumerate(row_names):
        stem_prefix = ""
        name_prefix = ""
        if len(row_names) > 1:
            stem_prefix = f"row-{row + 1}_"
            name_prefix = f"{row_name}: "
        if not cohort.group_names:
            curve = GroupCurve(coefficients[:, row], design, 0, duration)
            named.add(f"{stem_prefix}response", row_name, curve)
            continue
        stems = {}
        for number, group in enumerate(cohort.group_names):
            stems[group] = f"{stem_prefix}group-{label_of(group)}"
            curve = GroupCurve(coefficients[:, row], design, number, duration)
            named.add(stems[group], name_prefix + group, curve)
        named.differences.update(_group_differences(stem_prefix, stems))

    if sides is not None:
        side_names = _side_names(test, cohort)
        for side, stem in enumerate(("subtracted", "added")):
            curve = GroupCurve(sides[:, side], design, 0, duration)
            named.add(stem, side_names[side], curve)
        named.differences["difference"] = ("subtracted", "added")
    return named


def _write_curve(
    writer: Writer, masked_space: MaskedSpace, stem: str, curve: GroupCurve, name: str
) -> None:
    """Write a curve and the two limits of its band, as images with a frame for each time."""
    start, stop = curve.times[[0, -1]]
    shown_seconds = stop - (_TAIL_LEFT_OUT + _FIRST_TIME)
    step = np.ceil(shown_seconds / _MOST_FRAMES)
    times = np.arange(max(start, _FIRST_TIME), stop - _TAIL_LEFT_OUT, step)
    mean, half_width = curve.band(times)
    description = f"the response to a trial of {curve.duration:g} s, or its pointwise 95 % band"
    for ending, sign in (("", 0), ("_lower", -1), ("_upper", 1)):
        target = writer.folder / f"{stem}_curve{ending}"
        path = masked_space.save_series(target, mean + sign * half_width)
        writer.add(path, curve=name, times=times, description=description)


def _write_measure(
    writer: Writer, masked_space: MaskedSpace, stem: str, name: str, measure: str, maps: Array
) -> None:
    """Write the three `maps` of a curve's `measure`: its value, and its interval's limits."""
    for ending, values in zip(("", "_lower", "_upper"), maps, strict=True):
        description = _DESCRIPTIONS[measure]
        if ending:
            description = f"a limit of the 95 % interval of {description}"
        map_name = f"{stem}_{measure}{ending}"
        writer.map(map_name, masked_space, values, curve=name, description=description)


def write_estimates(
    writer: Writer, masked_space: MaskedSpace, named: NamedCurves, design: GroupDesign
) -> Estimates:
    """Write the curves, and the measures of each curve and difference; and return the measures."""
    measures: dict[str, dict[str, Measure]] = {}
    names = dict(named.names)
    for stem, curve in named.curves.items():
        _write_curve(writer, masked_space, stem, curve, names[stem])
        measures[stem] = curve.measures()
    for stem, (first, second) in named.differences.items():
        measures[stem] = {}
        for kind in measures[first]:
            measures[stem][kind] = measures[second][kind] - measures[first][kind]
        names[stem] = f"{names[second]} minus {names[first]}"

    estimates: Estimates = {}
    for stem, curve_measures in measures.items():
        estimates[stem] = {}
        for kind, measure in curve_measures.items():
            maps = np.array([measure.value, *measure.interval(design)])
            _write_measure(writer, masked_space, stem, names[stem], kind, maps)
            estimates[stem][kind] = maps
    return estimates


def intervals_at(estimates: Estimates, index: int) -> dict[str, dict[str, Interval]]:
    """Return the estimates at one location, with None for what is not finite."""
    intervals: dict[str, dict[str, Interval]] = {}
    for stem, maps_by_measure in estimates.items():
        intervals[stem] = {}
        for measure, maps in maps_by_measure.items():
            values = maps[:, index].tolist()
            finite_values = [value if np.isfinite(value) else None for value in values]
            intervals[stem][measure] = Interval(*finite_values)
    return intervals


def write_peak_curves(writer: Writer, named: NamedCurves, peaks: Sequence[int]) -> None:
    """Write curves.tsv, with a row for each of the `peaks`, each curve and each time."""
    records = []
    for stem, curve in named.curves.items():
        times = np.arange(_FIRST_TIME, curve.times[-1] - _TAIL_LEFT_OUT, _PLOTTED_STEP)
        band = curve.band(times, np.array(peaks))
        band_by_peak = np.transpose(band, (2, 0, 1))  # peaks × (mean, half width) × times
        for number, (mean, half_width) in enumerate(band_by_peak, 1):
            columns = np.array([times, mean, mean - half_width, mean + half_width], float)
            for row in columns.round(_TABLE_DECIMALS).T.tolist():
                record = {"peak": number, "curve": stem}
                record.update(zip(("time", "mean", "lower", "upper"), row, strict=True))
                records.append(record)
    writer.add(write_records(writer.folder / "curves.tsv", records))
