"""The report of the tests of whole responses."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import counted
from ..io.files import FilePath
from ..io.stored.responses import Cohort, Interval, Peak, ResponseTest
from ..io.stored.results import Folder
from ..io.tables.table import Table, read_table
from ..model.hrf import canonical
from ..model.library import CURVES
from ..options.first_level import DataOptions
from ..options.lowrank import LowRankOptions
from ..options.responses import ResponseTestOptions
from .brain import map_figure
from .canvas import COLOURS, GREY, Picture, curves
from .methods_text import (
    cohort_sentences,
    correction_sentence,
    preparation_sentences,
    with_references,
)
from .page import Page

_PEAKS_DRAWN, _PEAKS_LISTED = 8, 30
_TESTS = {"response": "Corrected p", "canonical": "Canonical alone", "shape": "Shape"}


def _unit(found: ResponseTest) -> str:
    return (
        "% of one trial"
        if found.settings.options[DataOptions].scaling == "percent"
        else "data units"
    )


def _drawn(found: ResponseTest) -> list[str]:
    """The stems of the curves to draw: a difference is shown by its two sides."""
    compared = dict.fromkeys(stem for pair in found.differences.values() for stem in pair)
    return list(compared or found.curves)


def _canonical_trial(duration: float) -> tuple[Array, Array]:
    times = canonical().trial_lags(duration)
    return times, canonical().trial(times, duration)[:, 0] / canonical().peak(duration)


def _timing(found: ResponseTest, rise: Interval) -> str:
    """For a lone curve, against the canonical HRF's."""
    times, curve = _canonical_trial(found.trial_duration)
    usual = np.interp(0.5, curve[: curve.argmax()], times[: curve.argmax()])
    if rise.lower is None or rise.upper is None or rise.lower <= usual <= rise.upper:
        return "cannot tell"
    return "later" if rise.lower > usual else "earlier"


def _readings(found: ResponseTest, peak: Peak) -> dict[str, str]:
    """What the peak shows, by a heading that says what is compared."""
    names = found.curves
    if found.differences:
        return {
            f"{names[second]}, against {names[first]}": peak.verdicts[stem]
            for stem, (first, second) in found.differences.items()
        }
    return {
        f"{name}, against the canonical HRF": _timing(found, peak.estimates[stem]["rise_time"])
        for stem, name in names.items()
    }


def _figure(found: ResponseTest, table: Table, number: int) -> Picture:
    peak, bands = found.peaks[number - 1], {}
    for stem in _drawn(found):
        rows = (table.numbers("peak") == number) & (np.array(table.text("curve")) == stem)
        bands[stem] = [table.numbers(name)[rows] for name in ("time", "mean", "lower", "upper")]
    lines = {found.curves[stem]: (band[0], band[1]) for stem, band in bands.items()}
    if len(bands) == 1:
        (times, curve), (stem,) = _canonical_trial(found.trial_duration), bands
        lines["canonical, scaled"] = times, curve * (peak.estimates[stem]["amplitude"].value or 0)

    def shade(axes: Any) -> None:
        for index, (times, _, lower, upper) in enumerate(bands.values()):
            axes.fill_between(
                times, lower, upper, color=COLOURS[index % len(COLOURS)], alpha=0.2, lw=0
            )
        axes.axhline(0, color=GREY, linewidth=0.5)
        axes.set_xlim(times[0], times[-1])

    title = f"{number}. {peak.name}: {', '.join(_readings(found, peak).values())}"
    return curves(title, ("time from onset (s)", f"signal ({_unit(found)})"), lines, shade)


def _with_limits(interval: Interval) -> str | None:
    """To two digits of the interval's width."""
    if interval.value is None or interval.lower is None or interval.upper is None:
        return None
    digits = int(np.clip(1 - np.floor(np.log10(interval.upper - interval.lower + 1e-9)), 0, 6))
    return f"{interval.value:.{digits}f} ({interval.lower:.{digits}f}, {interval.upper:.{digits}f})"


def _row(found: ResponseTest, number: int, peak: Peak) -> dict[str, Any]:
    row: dict[str, Any] = {"": number, "At": peak.name}
    row |= {"Size": peak.size} if any(each.size > 1 for each in found.peaks) else {}
    row |= {_TESTS[name]: p for name, p in peak.p.items()} | _readings(found, peak)
    stems = list(found.differences or found.curves)
    headings = {"amplitude": f"Amplitude ({_unit(found)})", "rise_time": "Rise time (s)"}
    for stem in stems if len(stems) == 1 else ():
        row |= {text: _with_limits(peak.estimates[stem][name]) for name, text in headings.items()}
    return row


def question_of(cohort: Cohort) -> str:
    """What holds where a test passes."""
    if cohort.within:
        return (
            "the groups' responses change differently" if cohort.groups else "the response changes"
        )
    return "the groups' responses differ" if cohort.groups else "there is a response"


def _findings(results: Folder[ResponseTest]) -> list[str]:
    found, count = results.summary, results.masked_space.counted
    asked = question_of(found.cohort).capitalize()
    alpha, passed = found.settings.options[LowRankOptions].fwe_alpha, found.found
    sentences = [
        f"{asked} in {count(passed['response'])} of {found.voxels:,}, at a family-wise error rate "
        f"of {alpha:g}.",
        f"The canonical test alone finds {passed['canonical']:,}, of which "
        f"{found.found_by_both:,} are among these.",
    ]
    if "shape" in passed:
        sentences.append(
            f"They differ in shape, by more than a factor, in {count(passed['shape'])}."
        )
    if not passed["response"] and not passed.get("shape"):
        sentences.append("That does not show that there is none. The strongest place is below.")
    return sentences


def _in_turn(found: ResponseTest) -> list[int]:
    """The numbers of the peaks to draw: the strongest of each reading first."""
    seen, turns = Counter[tuple[str, ...]](), []
    for number, peak in enumerate(found.peaks, 1):
        turns.append((seen[reading := tuple(_readings(found, peak).values())], number))
        seen[reading] += 1
    return sorted(number for _, number in sorted(turns)[:_PEAKS_DRAWN])


def _add_test(page: Page, results: Folder[ResponseTest]) -> None:
    found, masked_space = results.summary, results.masked_space
    alpha, name = found.settings.options[LowRankOptions].fwe_alpha, found.contrast.name
    section = page.add(f"Test: {name}", " ".join(_findings(results)))
    section.weights = found.contrast.rows
    for stem in list(found.differences if found.cohort.groups else found.curves)[:1]:
        shown = np.where(
            results.read("corrected_p") <= alpha, results.read(f"{stem}_amplitude"), np.nan
        )
        title = "Difference in amplitude" if found.cohort.groups else "Amplitude"
        if found.found["response"]:
            section.draw(
                map_figure, masked_space, shown, title, _unit(found), results.read("background")
            )
    numbers = "are differences, " if found.differences else "are "
    section = page.add(
        f"Peaks: {name}",
        f"Words such as “later” describe {'; and '.join(_readings(found, found.peaks[0]))}. "
        f"Amplitudes and rise times {numbers}with 95 % intervals, for a trial of "
        f"{found.trial_duration:.3g} s. The rise time is when half of the amplitude is reached. "
        "These places were selected for their effect, so its size is likely to be overstated. "
        "peaks.tsv has every estimate.",
        f"Each curve is a mixture of {found.settings.options[ResponseTestOptions].response_shapes} "
        "shapes. Ripples can come from these, and the bands do not allow for that.",
        rows=[_row(found, k, peak) for k, peak in enumerate(found.peaks[:_PEAKS_LISTED], 1)],
    )
    table = read_table(results.path.with_name("curves.tsv"), "time")
    for number in _in_turn(found):
        section.draw(partial(_figure, found, table), number)


def _sentences(found: ResponseTest) -> list[str]:
    options, cohort = found.settings.options, found.cohort
    flips = options[LowRankOptions]
    asked = "was zero" if not cohort.groups else "differed between groups"
    amplitude = "their common response's size or delay" if cohort.groups else "the canonical effect"
    correction = correction_sentence(flips, found.permutations).replace(
        "maximum statistic (Nichols and Holmes 2002)",
        "step-down maximum statistic (Westfall and Young 1993)",
    )
    return [
        *cohort_sentences(cohort),
        *(found.preparation or preparation_sentences(found.settings, found.voxels)),
        "Each subject's response to a contrast was estimated in "
        f"{options[ResponseTestOptions].response_shapes} shapes: the canonical HRF, and the "
        "leading principal components of a family of HRFs about it. Responses that should cancel "
        f"in the contrast were given {CURVES}.",
        f"Whether {'its change within subjects' if cohort.within else 'the whole response'} "
        f"{asked} was tested (after Chen et al. 2023) by the largest of the t² of "
        f"{amplitude}, and the shapes' Hotelling T², with covariances shrunk towards that of all "
        "locations (after Tai and Speed 2006).",
        "Each group had its own covariance. Whether the groups differed by more than a factor was "
        "tested by the rank of their mean responses (Kleibergen and Paap 2006)."
        * bool(cohort.groups),
        correction,
        "Intervals for amplitudes and times are by the delta method.",
    ]


def tests_page(summaries: Sequence[FilePath], title: str) -> Page:
    every = [Folder(path, ResponseTest) for path in summaries]
    first, cohort = every[0].summary, every[0].summary.cohort
    groups = ", ".join(f"{count} {name}" for name, count in Counter(cohort.groups).items())
    subjects = counted(len(cohort.subjects), "subject") + f" ({groups})" * bool(groups)
    about = f"{title}{': ' * bool(title)}{subjects}, {every[0].masked_space.counted()}."
    page = Page("Tests of whole responses", about, first.warnings)
    for results in every:
        _add_test(page, results)
    page.add("Methods", *with_references(_sentences(first)))
    return page
