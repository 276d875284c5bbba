"""The sections of a first-level report, in their order."""

from collections.abc import Sequence

import numpy as np

from ...errors import counted
from ...io.files import FilePath
from ...io.images.bold import read_map
from ...io.stored.designs import StoredRunDesign
from ...io.stored.provenance import RunFacts
from ...io.stored.records import fields_of
from ...io.stored.results import Results, map_stem
from ...io.stored.shapes import LocalShapes
from ...io.stored.summaries import ContrastResult
from ...methods.optimizer.runs.outcome import DesignOutcome
from ...options.effective import ThresholdOptions
from ...options.first_level import NoiseOptions
from ..adaptive import add_shape
from ..brain import SUBJECT_FDR, Underlay, map_figure, position, signed_figure
from ..canvas import Picture
from ..contrast import MOST_CONTRASTS, add_z_map, name_the_others
from ..design_figures import denoise_figure, peak_figure, robustness_figure
from ..local import response_figure
from ..methods_text import first_level_sentences, threshold_sentence, with_references
from ..page import Page, renamed
from .runs import add_mask, add_runs

_SENSITIVITY_MAPS = 2
_REQUIRED = {
    "contrast": "Contrast",
    "required_effect": "Planned (% BOLD, peak to peak)",
    "required_in_map_units": "Planned (map units)",
    "median_of_map": "Measured (map units, median)",
    "cost_of_robustness": "Cost of robustness (×)",
}


def _peak(runs: Sequence[Results], label: str, unit: str) -> Picture:
    own = {i: c for i, run in enumerate(runs) for c in run.contrasts if c.label == label}
    index = max(own, key=lambda index: abs(own[index].peak_z))
    run, facts = runs[index], runs[index].summary.settings.runs[0]
    series = np.asarray(run.estimates.peak_series(label))
    times = facts.start_time + (facts.tr or 1) * np.arange(facts.volumes)
    place = position(run.masked_space, own[index].peak_location or 0)
    return peak_figure(times, series, f"Fit in run {index + 1}, at its peak ({place})", unit)


def _response_at_peak(
    results: Results, local: Sequence[LocalShapes], entry: ContrastResult
) -> Picture:
    z = results.values("z", entry.label)
    location = results.masked_space.locations[np.argmax(np.abs(z) if entry.kind == "t" else z)]
    return response_figure(local, location, position(results.masked_space, location))


def _add_sensitivity(page: Page, results: Results, unit: str) -> None:
    rows, thresholds = results.summary.required_effects, results.options[ThresholdOptions]
    if not rows:
        return
    is_optimised = any(run.snr for run in results.summary.settings.runs)
    applies = {"cost_of_robustness": is_optimised, "required_in_map_units": results.in_percent}
    headings = {key: words for key, words in _REQUIRED.items() if applies.get(key, True)}
    section = page.add(
        "Required effects",
        f"{threshold_sentence(thresholds)} Planned figures assume noise of {thresholds.noise:g} %; "
        "measured ones use each voxel's own. Where the map is high, finding nothing means little.",
        rows=renamed([fields_of(row) for row in rows], headings),
    )
    for entry in [entry for entry in results.contrasts if entry.kind == "t"][:_SENSITIVITY_MAPS]:
        values, title = results.values("required", entry.label), f"Required effect: {entry.name}"
        section.draw(map_figure, results.masked_space, values, title, f"effect ({unit})")


def _verdict(outcome: DesignOutcome) -> str:
    if outcome.corrected is False:
        return (
            "This run has too many regressors for its length, so no correction is made, "
            "and the effects are those of the ordinary design."
        )
    error = f" Its error is {outcome.error_kept or 0:.0%} of the ordinary design's."
    return (
        "The optimized design keeps more of it when the response is early or late."
        f"{error * bool(outcome.error_kept)} The price is variance: when the response is as "
        f"expected, z is about {min(outcome.z_kept.values()):.0%} of the ordinary design's or "
        "more, at this run's typical noise."
    )


def _add_robustness(page: Page, made: StoredRunDesign, runs: int) -> None:
    if not made.outcome:
        return
    text = f"A gain of 1 is an unbiased estimate. {_verdict(made.outcome)}"
    section = page.add(
        "Robustness to the response's timing", text + " This is for the first run." * (runs > 1)
    )
    ordinary = "ordinary" if made.settings.runs[0].learned_shape_used else "canonical"
    for what in ("gain",) if made.outcome.corrected is False else ("gain", "variance"):
        section.draw(robustness_figure, made.outcome.robustness, what, ordinary)


def _add_delay(page: Page, results: Results, ground: Underlay) -> None:
    if not (delay := results.summary.delay):
        return
    if delay.median is None or delay.quartiles is None:
        page.add("Response delay", "Nothing responds clearly enough for its delay to be measured.")
        return
    (low, high), title = delay.quartiles, "Response delay"
    text = (
        f"How much later than the canonical HRF the response comes, in the "
        f"{results.masked_space.counted(delay.voxels)} where that is clear. The median is "
        f"{delay.median:+z.1f} s, and the middle half runs from {low:+z.1f} to {high:+z.1f} s."
    )
    if delay.share_losing is not None:
        text += (
            f" Under this fit's response, {delay.share_losing:.0%} of them lose over a fifth of "
            "their effect. --method local gives each location its own response."
        )
    page.add(title, text).draw(
        signed_figure, ground, results.values("delay"), None, title, "delay (s)"
    )


def _add_noise(page: Page, run: Results, runs: int, unit: str) -> None:
    section = page.add(
        "Noise", f"What the model leaves unexplained{' in the first run' * (runs > 1)}."
    )
    size = np.sqrt(run.values("residualVariance"))
    section.draw(map_figure, run.masked_space, size, "Size of the noise", f"SD ({unit})")
    if run.options[NoiseOptions].noise_model != "ols":
        lag1 = run.values("noiseLag1")
        section.draw(
            map_figure, run.masked_space, lag1, "Serial correlation", "correlation at lag 1"
        )


def _add_denoising(page: Page, facts: RunFacts) -> None:
    if facts.noise_columns is None:
        return
    count, z = len(facts.noise_columns), facts.denoise_z
    text = f"Noise regressors in each run, from the voxels that respond least: {count}."
    chosen = " Their number was chosen by the z that held-out data show."
    section = page.add("Noise regressors", text + chosen * bool(z))
    if z:
        section.draw(denoise_figure, z, count)


def first_level_page(
    summary: FilePath, run_summaries: Sequence[FilePath], shape: FilePath | None, title: str
) -> Page:
    results, runs = Results(summary), [Results(path) for path in run_summaries]
    settings, masked_space = results.summary.settings, results.masked_space
    unit = "% if sustained" if results.in_percent else "data units"
    about = (
        f"{counted(len(runs), 'run')}, {masked_space.counted()}, method: {settings.runs[0].method}."
    )
    page = Page(f"First-level results{': ' * bool(title)}{title}", about, results.summary.warnings)
    page.good_news = results.summary.delay.good_news if results.summary.delay else None
    ground = Underlay(
        masked_space, read_map(runs[0].file(map_stem("mean")))[0][masked_space.locations]
    )
    local = []
    if settings.runs[0].method == "local":
        local = [shapes.local for run in runs if (shapes := run.design.shapes) and shapes.local]
    for entry in results.contrasts[:MOST_CONTRASTS]:
        section = add_z_map(page, entry, results, ground, SUBJECT_FDR)
        section.weights = entry.rows
        if entry.across_runs:
            section.paragraphs.append(
                "No run has all of these conditions, so each is the mean of the runs that have it."
            )
        else:
            section.draw(_peak, runs, entry.label, unit)
        if local:
            section.draw(_response_at_peak, results, local, entry)
        if entry.run_weights:
            weights = ", ".join(f"{weight:g}" for weight in entry.run_weights)
            section.paragraphs.append(f"The runs' weights are {weights}.")
    name_the_others(page, [entry.name for entry in results.contrasts])
    _add_sensitivity(page, results, unit)
    _add_delay(page, results, ground)
    _add_robustness(page, runs[0].design, len(runs))
    if shape:
        add_shape(page, shape)
    add_runs(page, runs, unit)
    _add_denoising(page, settings.runs[0])
    _add_noise(page, runs[0], len(runs), unit)
    add_mask(page, results)
    sentences = [
        *first_level_sentences(settings, [len(runs)], results.summary.voxels),
        threshold_sentence(results.options[ThresholdOptions]),
    ]
    page.add("Methods", *with_references(sentences))
    return page
