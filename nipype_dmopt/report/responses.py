"""The report of the tests of whole responses.

A contrast's *whole response* is its time course, with no one HRF assumed (docs/methods.md, "Whole
responses"). It has up to three tests: of the "response" in any shape, of the "canonical" effect
alone, and of whether groups differ in "shape" and not just by a factor.

A *curve* is a mean response over subjects, and a *difference* is one curve less another. Each is
known by its *stem*, which starts its files' names. A *peak* is a place: a region, or a cluster's
strongest location. A *verdict* describes it in a word or two, such as "later". Times are in
seconds.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..io.files import FilePath
from ..io.stored.responses import Cohort, Interval, Peak, ResponseTest
from ..io.stored.results import Folder
from ..io.tables.table import Table, read_table
from ..model.hrf import canonical
from ..model.library import CURVES
from ..options.lowrank import LowRankOptions
from ..options.responses import ResponseTestOptions
from .brain import map_figure
from .canvas import ONSET_AXIS, Picture, curves, draw_band, draw_zero_line, nth_colour
from .methods_text import (
    cohort_sentences,
    correction_sentence,
    preparation_sentences,
    subjects_phrase,
    trial_unit,
    with_references,
)
from .page import Page, with_colon

_PEAKS_DRAWN = 8
_PEAKS_LISTED = 30
_P_HEADINGS = {"response": "Corrected p", "canonical": "Canonical alone", "shape": "Shape"}
_MOST_DECIMALS = 6
_LEAST_WIDTH = 1e-9  # keeps the logarithm of an interval's width finite


class _MeanCurve(NamedTuple):
    """The subjects' mean response at one peak, with its band."""

    times: Array
    mean: Array
    lower: Array
    upper: Array


def _stems_to_draw(test: ResponseTest) -> list[str]:
    """Return the stems of the curves to draw: a difference is shown by its two sides."""
    sides: list[str] = []
    for pair in test.differences.values():
        sides += pair
    return list(dict.fromkeys(sides or test.curves))


def _canonical_trial(duration: float) -> tuple[Array, Array]:
    """Return the times and the canonical response to one trial, scaled to a peak of 1."""
    hrf = canonical()
    times = hrf.trial_lags(duration)
    response = hrf.trial(times, duration)[:, 0]
    return times, response / hrf.peak(duration)


def _timing_verdict(test: ResponseTest, rise_time: Interval) -> str:
    """Say whether a lone curve reaches half its height later or earlier than the canonical HRF."""
    times, response = _canonical_trial(test.trial_duration)
    rising = slice(response.argmax())
    canonical_rise_time = np.interp(0.5, response[rising], times[rising])
    if rise_time.lower is None or rise_time.upper is None:
        return "cannot tell"
    if rise_time.lower <= canonical_rise_time <= rise_time.upper:
        return "cannot tell"
    if rise_time.lower > canonical_rise_time:
        return "later"
    return "earlier"


def _verdicts(test: ResponseTest, peak: Peak) -> dict[str, str]:
    """Return what a peak shows in words, by a heading that says what is compared."""
    names = test.curves
    verdicts = {}
    if test.differences:
        for stem, (first, second) in test.differences.items():
            verdicts[f"{names[second]}, against {names[first]}"] = peak.verdicts[stem]
    else:
        for stem, name in names.items():
            rise_time = peak.estimates[stem]["rise_time"]
            verdicts[f"{name}, against the canonical HRF"] = _timing_verdict(test, rise_time)
    return verdicts


def _read_curve(table: Table, peak_number: int, stem: str) -> _MeanCurve:
    """Return one curve of one peak from curves.tsv."""
    is_at_peak = table.numbers("peak") == peak_number
    is_of_curve = np.array(table.text("curve")) == stem
    rows = is_at_peak & is_of_curve
    columns = [table.numbers(name)[rows] for name in ("time", "mean", "lower", "upper")]
    return _MeanCurve(*columns)


def _peak_figure(test: ResponseTest, table: Table, peak_number: int) -> Picture:
    """Plot the mean responses at a peak, which is numbered from 1. A lone one gets the HRF too."""
    peak = test.peaks[peak_number - 1]
    stems = _stems_to_draw(test)
    mean_curves = [_read_curve(table, peak_number, stem) for stem in stems]
    lines = {}
    for stem, curve in zip(stems, mean_curves, strict=True):
        lines[test.curves[stem]] = (curve.times, curve.mean)
    if len(stems) == 1:
        times, response = _canonical_trial(test.trial_duration)
        amplitude = peak.estimates[stems[0]]["amplitude"].value or 0
        lines["canonical, scaled"] = (times, response * amplitude)

    def draw_bands(axes: Any) -> None:
        for index, curve in enumerate(mean_curves):
            draw_band(axes, curve.times, curve.lower, curve.upper, nth_colour(index))
        draw_zero_line(axes)
        band_times = mean_curves[-1].times
        axes.set_xlim(band_times[0], band_times[-1])

    verdicts = ", ".join(_verdicts(test, peak).values())
    labels = (ONSET_AXIS, f"signal ({trial_unit(test.settings)})")
    return curves(f"{peak_number}. {peak.name}: {verdicts}", labels, lines, draw_bands)


def _interval_text(interval: Interval) -> str | None:
    """Write an estimate and its limits, to two digits of the interval's width.

    >>> _interval_text(Interval(1.2345, 1.1, 1.37))
    '1.23 (1.10, 1.37)'
    """
    if interval.value is None or interval.lower is None or interval.upper is None:
        return None
    width = interval.upper - interval.lower + _LEAST_WIDTH
    leading_place = np.floor(np.log10(width))
    decimals = int(np.clip(1 - leading_place, 0, _MOST_DECIMALS))
    value = f"{interval.value:.{decimals}f}"
    lower = f"{interval.lower:.{decimals}f}"
    upper = f"{interval.upper:.{decimals}f}"
    return f"{value} ({lower}, {upper})"


def _peak_row(test: ResponseTest, number: int, peak: Peak) -> dict[str, Any]:
    row: dict[str, Any] = {"": number, "At": peak.name}
    if any(other.size > 1 for other in test.peaks):
        row["Size"] = peak.size
    for name, p_value in peak.p.items():
        row[_P_HEADINGS[name]] = p_value
    row |= _verdicts(test, peak)
    stems = list(test.differences or test.curves)
    if len(stems) == 1:
        estimates = peak.estimates[stems[0]]
        row[f"Amplitude ({trial_unit(test.settings)})"] = _interval_text(estimates["amplitude"])
        row["Rise time (s)"] = _interval_text(estimates["rise_time"])
    return row


def _alternative_hypothesis(cohort: Cohort) -> str:
    """Say what holds where a test passes."""
    if cohort.within and cohort.groups:
        return "The groups' responses change differently"
    if cohort.within:
        return "The response changes"
    if cohort.groups:
        return "The groups' responses differ"
    return "There is a response"


def _findings(results: Folder[ResponseTest]) -> list[str]:
    """Return the sentences that count the locations that pass each test."""
    test = results.summary
    masked_space = results.masked_space
    n_passing = test.found
    alpha = test.settings.options[LowRankOptions].fwe_alpha
    hypothesis = _alternative_hypothesis(test.cohort)
    locations = masked_space.counted(n_passing["response"])
    sentences = [
        f"{hypothesis} in {locations} of {test.voxels:,}, at a family-wise error rate "
        f"of {alpha:g}.",
        f"The canonical test alone finds {n_passing['canonical']:,}, of which "
        f"{test.found_by_both:,} are among these.",
    ]
    if "shape" in n_passing:
        locations = masked_space.counted(n_passing["shape"])
        sentences.append(f"They differ in shape, by more than a factor, in {locations}.")
    if not n_passing["response"] and not n_passing.get("shape"):
        sentences.append("That does not show that there is none. The strongest place is below.")
    return sentences


def _peaks_to_draw(test: ResponseTest) -> list[int]:
    """Return the numbers of the peaks to draw: each verdict's strongest first, then its next."""
    n_earlier: Counter[tuple[str, ...]] = Counter()
    ranked = []
    for number, peak in enumerate(test.peaks, start=1):
        verdicts = tuple(_verdicts(test, peak).values())
        ranked.append((n_earlier[verdicts], number))
        n_earlier[verdicts] += 1
    ranked.sort()
    return sorted(number for _, number in ranked[:_PEAKS_DRAWN])


def _add_findings(page: Page, results: Folder[ResponseTest]) -> None:
    """Add what a test finds, with a map of the first curve's or difference's amplitude."""
    test = results.summary
    section = page.add(f"Test: {test.contrast.name}", " ".join(_findings(results)))
    section.weights = test.contrast.rows
    if test.cohort.groups:
        stems = list(test.differences)
        title = "Difference in amplitude"
    else:
        stems = list(test.curves)
        title = "Amplitude"
    if not stems or not test.found["response"]:
        return
    passes = results.read("corrected_p") <= test.settings.options[LowRankOptions].fwe_alpha
    amplitudes = np.where(passes, results.read(f"{stems[0]}_amplitude"), np.nan)
    unit = trial_unit(test.settings)
    background = results.read("background")
    section.draw(map_figure, results.masked_space, amplitudes, title, unit, background)


def _add_peaks(page: Page, results: Folder[ResponseTest]) -> None:
    """Add the table of a test's peaks, and the responses at some of them."""
    test = results.summary
    comparisons = "; and ".join(_verdicts(test, test.peaks[0]))
    estimates_are = "are differences," if test.differences else "are"
    n_shapes = test.settings.options[ResponseTestOptions].response_shapes
    listed_peaks = enumerate(test.peaks[:_PEAKS_LISTED], start=1)
    section = page.add(
        f"Peaks: {test.contrast.name}",
        f"Words such as “later” describe {comparisons}. "
        f"Amplitudes and rise times {estimates_are} with 95 % intervals, for a trial of "
        f"{test.trial_duration:.3g} s. The rise time is when half of the amplitude is reached. "
        "These places were selected for their effect, so its size is likely to be overstated. "
        "peaks.tsv has every estimate.",
        f"Each curve is a mixture of {n_shapes} shapes. Ripples can come from these, and the "
        "bands do not allow for that.",
        rows=[_peak_row(test, number, peak) for number, peak in listed_peaks],
    )
    table = read_table(results.path.with_name("curves.tsv"), "time")
    for number in _peaks_to_draw(test):
        section.draw(_peak_figure, test, table, number)


def _test_sentences(cohort: Cohort) -> list[str]:
    """Return the methods' sentences on the hypothesis and its statistic."""
    tested = "its change within subjects" if cohort.within else "the whole response"
    if cohort.groups:
        hypothesis = "differed between groups"
        amplitude = "their common response's size or delay"
    else:
        hypothesis = "was zero"
        amplitude = "the canonical effect"
    sentences = [
        f"Whether {tested} {hypothesis} was tested (after Chen et al. 2023) by the largest of the "
        f"t² of {amplitude}, and the shapes' Hotelling T², with covariances shrunk towards that of "
        "all locations (after Tai and Speed 2006)."
    ]
    if cohort.groups:
        sentences.append(
            "Each group had its own covariance. Whether the groups differed by more than a factor "
            "was tested by the rank of their mean responses (Kleibergen and Paap 2006)."
        )
    return sentences


def _methods_sentences(test: ResponseTest) -> list[str]:
    options = test.settings.options
    preparation = test.preparation or preparation_sentences(test.settings, test.voxels)
    correction = correction_sentence(options[LowRankOptions], test.permutations)
    correction = correction.replace(
        "maximum statistic (Nichols and Holmes 2002)",
        "step-down maximum statistic (Westfall and Young 1993)",
    )
    return [
        *cohort_sentences(test.cohort),
        *preparation,
        "Each subject's response to a contrast was estimated in "
        f"{options[ResponseTestOptions].response_shapes} shapes: the canonical HRF, and the "
        "leading principal components of a family of HRFs about it. Responses that should cancel "
        f"in the contrast were given {CURVES}.",
        *_test_sentences(test.cohort),
        correction,
        "Intervals for amplitudes and times are by the delta method.",
    ]


def tests_page(summaries: Sequence[FilePath], title: str) -> Page:
    """Build one report for some tests that share their subjects and their settings."""
    all_results = [Folder(path, ResponseTest) for path in summaries]
    first_test = all_results[0].summary
    locations = all_results[0].masked_space.counted()
    subtitle = with_colon(title, f"{subjects_phrase(first_test.cohort)}, {locations}.")
    page = Page("Tests of whole responses", subtitle, first_test.warnings)
    for results in all_results:
        _add_findings(page, results)
        _add_peaks(page, results)
    page.add("Methods", *with_references(_methods_sentences(first_test)))
    return page
