"""Write a test's curves, and the maps of their amplitude and timing."""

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
_PLOTTED_STEP = 0.5  # seconds
_ABOUT = {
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


def _expression(row: Mapping[str, float]) -> str:
    """
    >>> _expression({"a": 0.5, "b": 0.5}), _expression({"a": 1, "b": -2})
    ('mean of a, b', 'a -2·b')
    """
    terms = {name: weight for name, weight in row.items() if weight}
    if len(terms) > 1 and np.allclose(list(terms.values()), 1 / len(terms)):
        return f"mean of {', '.join(terms)}"
    text = " ".join(f"{weight:+.3g}·{name}" for name, weight in terms.items())
    return text.replace("+1·", "+").replace("-1·", "-").removeprefix("+")


def curves_of(
    test: Contrast,
    cohort: Cohort,
    design: GroupDesign,
    rows: Array,
    sides: Array | None,
    seconds: float,
) -> NamedCurves:
    """Each group's, and how it differs from the first; or else the contrast's, and its `sides`'."""
    found = NamedCurves({}, {}, {})
    expressions = list(map(_expression, test.rows))
    side_names = [
        _expression({name: max(sign * weight, 0) for name, weight in test.rows[0].items()})
        for sign in (-1, 1)
    ]
    if cohort.within:
        first, *later = side_names = list(cohort.within)
        expressions = [f"{row} ({level} − {first})" for level in later for row in expressions]
    for index, expression in enumerate(expressions):
        start, of_row = (f"row-{index + 1}_", f"{expression}: ") if expressions[1:] else ("", "")
        stems = [f"{start}group-{label_of(name)}" for name in cohort.group_names]
        for group, stem in enumerate(stems or [f"{start}response"]):
            found.curves[stem] = GroupCurve(rows[:, index], design, group, seconds)
            found.names[stem] = of_row + cohort.group_names[group] if stems else expression
        for stem, name in zip(stems[1:], cohort.group_names[1:], strict=True):
            which = f"-{label_of(name)}" * (len(stems) > 2)
            found.differences[f"{start}difference{which}"] = stems[0], stem
    if sides is not None:
        for index, stem in enumerate(("subtracted", "added")):
            found.curves[stem] = GroupCurve(sides[:, index], design, 0, seconds)
            found.names[stem] = side_names[index]
        found.differences["difference"] = "subtracted", "added"
    return found


def _write_curve(
    writer: Writer, masked_space: MaskedSpace, stem: str, curve: GroupCurve, name: str
) -> None:
    start, stop = curve.times[[0, -1]]
    times = np.arange(max(start, -4), stop - 8, np.ceil((stop - 4) / _MOST_FRAMES))
    mean, reach = curve.band(times)
    for ending, sign in (("", 0), ("_lower", -1), ("_upper", 1)):
        path = masked_space.save_series(
            writer.folder / f"{stem}_curve{ending}", mean + sign * reach
        )
        about = f"the response to a trial of {curve.duration:g} s, or its pointwise 95 % band"
        writer.add(path, curve=name, times=times, description=about)


def write_estimates(
    writer: Writer, masked_space: MaskedSpace, found: NamedCurves, design: GroupDesign
) -> Estimates:
    measures: dict[str, dict[str, Measure]] = {}
    names = dict(found.names)
    for stem, curve in found.curves.items():
        _write_curve(writer, masked_space, stem, curve, names[stem])
        measures[stem] = curve.measures()
    for stem, (first, second) in found.differences.items():
        measures[stem] = {k: measures[second][k] - each for k, each in measures[first].items()}
        names[stem] = f"{names[second]} minus {names[first]}"
    estimates: Estimates = {stem: {} for stem in measures}
    for stem, own in measures.items():
        for name, measure in own.items():
            estimates[stem][name] = maps = np.array([measure.value, *measure.interval(design)])
            for ending, values in zip(("", "_lower", "_upper"), maps, strict=True):
                about = "a limit of the 95 % interval of " * bool(ending) + _ABOUT[name]
                writer.map(
                    f"{stem}_{name}{ending}",
                    masked_space,
                    values,
                    curve=names[stem],
                    description=about,
                )
    return estimates


def intervals_at(estimates: Estimates, index: int) -> dict[str, dict[str, Interval]]:
    return {
        stem: {
            name: Interval(*(v if np.isfinite(v) else None for v in maps[:, index].tolist()))
            for name, maps in own.items()
        }
        for stem, own in estimates.items()
    }


def write_peak_curves(writer: Writer, found: NamedCurves, peaks: Sequence[int]) -> None:
    """curves.tsv, with a row for each of the `peaks`, each curve and each time."""
    records = []
    for stem, curve in found.curves.items():
        times = np.arange(-4, curve.times[-1] - 8, _PLOTTED_STEP)
        for number, (mean, reach) in enumerate(
            np.transpose(curve.band(times, np.array(peaks)), (2, 0, 1)), 1
        ):
            columns = np.array([times, mean, mean - reach, mean + reach], float).round(6).T.tolist()
            records += [
                {
                    "peak": number,
                    "curve": stem,
                    **dict(zip(("time", "mean", "lower", "upper"), row, strict=True)),
                }
                for row in columns
            ]
    writer.add(write_records(writer.folder / "curves.tsv", records))
