"""The sections of a first-level report, in their order.

`results` are a subject's, with the runs combined, and `runs` are each run's.
"""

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
from ..contrast import MOST_CONTRASTS, add_undrawn_contrasts, add_z_map
from ..design_figures import denoise_figure, peak_figure, robustness_figure
from ..local import response_figure
from ..methods_text import first_level_sentences, threshold_sentence, with_references
from ..page import Page, under_headings, with_colon
from .runs import add_mask, add_runs

_MOST_REQUIRED_MAPS = 2  # maps of required effects that a page draws
_REQUIRED_HEADINGS = {
    "contrast": "Contrast",
    "required_effect": "Planned (% BOLD, peak to peak)",
    "required_in_map_units": "Planned (map units)",
    "median_of_map": "Measured (map units, median)",
    "cost_of_robustness": "Cost of robustness (×)",
}


def _fit_at_peak_figure(runs: Sequence[Results], label: str, unit: str) -> Picture:
    """Plot the data and the fit at a contrast's peak, in the run where that is strongest."""
    contrast_by_run = {}
    for index, run in enumerate(runs):
        for contrast in run.contrasts:
            if contrast.label == label:
                contrast_by_run[index] = contrast
    strongest = max(contrast_by_run, key=lambda index: abs(contrast_by_run[index].peak_z))
    run = runs[strongest]
    facts = run.summary.settings.runs[0]
    series = np.asarray(run.estimates.peak_series(label))
    times = facts.start_time + (facts.tr or 1) * np.arange(facts.volumes)
    place = position(run.masked_space, contrast_by_run[strongest].peak_location or 0)
    return peak_figure(times, series, f"Fit in run {strongest + 1}, at its peak ({place})", unit)


def _response_at_peak_figure(
    results: Results, local_shapes: Sequence[LocalShapes], contrast: ContrastResult
) -> Picture:
    strength = results.values("z", contrast.label)
    if contrast.kind == "t":  # an F contrast's z has only one tail
        strength = np.abs(strength)
    location = results.masked_space.locations[np.argmax(strength)]
    return response_figure(local_shapes, location, position(results.masked_space, location))


def _local_shapes(results: Results, runs: Sequence[Results]) -> list[LocalShapes]:
    """Return each run's responses if every location had its own, and otherwise none."""
    if results.summary.settings.runs[0].method != "local":
        return []
    local_shapes = []
    for run in runs:
        shapes = run.design.shapes
        if shapes and shapes.local:
            local_shapes.append(shapes.local)
    return local_shapes


def _add_contrasts(
    page: Page, results: Results, runs: Sequence[Results], underlay: Underlay, unit: str
) -> None:
    local_shapes = _local_shapes(results, runs)
    for contrast in results.contrasts[:MOST_CONTRASTS]:
        section = add_z_map(page, contrast, results, underlay, SUBJECT_FDR)
        section.weights = contrast.rows
        if contrast.across_runs:
            section.paragraphs.append(
                "No run has all of these conditions, so each is the mean of the runs that have it."
            )
        else:
            section.draw(_fit_at_peak_figure, runs, contrast.label, unit)
        if local_shapes:
            section.draw(_response_at_peak_figure, results, local_shapes, contrast)
        if contrast.run_weights:
            weights = ", ".join(f"{weight:g}" for weight in contrast.run_weights)
            section.paragraphs.append(f"The runs' weights are {weights}.")
    add_undrawn_contrasts(page, [contrast.name for contrast in results.contrasts])


def _add_required_effects(page: Page, results: Results, unit: str) -> None:
    """Add how large each contrast's effect must be to be detected (Smith et al. 2007)."""
    if not results.summary.required_effects:
        return
    rows = [fields_of(required) for required in results.summary.required_effects]
    headings = dict(_REQUIRED_HEADINGS)
    is_optimised = any(run.snr for run in results.summary.settings.runs)
    if not is_optimised:
        del headings["cost_of_robustness"]
    if not results.in_percent:
        del headings["required_in_map_units"]
    thresholds = results.options[ThresholdOptions]
    section = page.add(
        "Required effects",
        f"{threshold_sentence(thresholds)} Planned figures assume noise of {thresholds.noise:g} %; "
        "measured ones use each voxel's own. Where the map is high, finding nothing means little.",
        rows=under_headings(rows, headings),
    )
    t_contrasts = [contrast for contrast in results.contrasts if contrast.kind == "t"]
    for contrast in t_contrasts[:_MOST_REQUIRED_MAPS]:
        values = results.values("required", contrast.label)
        title = f"Required effect: {contrast.name}"
        section.draw(map_figure, results.masked_space, values, title, f"effect ({unit})")


def _optimisation_text(outcome: DesignOutcome) -> str:
    """Say what the optimized design gains and what it costs, or why it was not used."""
    if outcome.corrected is False:
        return (
            "This run has too many regressors for its length, so no correction is made, "
            "and the effects are those of the ordinary design."
        )
    text = "The optimized design keeps more of it when the response is early or late."
    if outcome.error_kept:
        text += f" Its error is {outcome.error_kept:.0%} of the ordinary design's."
    least_z_kept = min(outcome.z_kept.values())
    return (
        f"{text} The price is variance: when the response is as expected, z is about "
        f"{least_z_kept:.0%} of the ordinary design's or more, at this run's typical noise."
    )


def _add_robustness(page: Page, first_design: StoredRunDesign, n_runs: int) -> None:
    """Add how an optimized design's estimate holds up when the response is early or late."""
    outcome = first_design.outcome
    if not outcome:
        return
    text = f"A gain of 1 is an unbiased estimate. {_optimisation_text(outcome)}"
    if n_runs > 1:
        text += " This is for the first run."
    section = page.add("Robustness to the response's timing", text)
    ordinary_name = "canonical"
    if first_design.settings.runs[0].learned_shape_used:
        ordinary_name = "ordinary"
    section.draw(robustness_figure, outcome.robustness, "gain", ordinary_name)
    if outcome.corrected is not False:
        section.draw(robustness_figure, outcome.robustness, "variance", ordinary_name)


def _add_delay(page: Page, results: Results, underlay: Underlay) -> None:
    delay = results.summary.delay
    if not delay:
        return
    title = "Response delay"
    if delay.median is None or delay.quartiles is None:
        page.add(title, "Nothing responds clearly enough for its delay to be measured.")
        return
    low, high = delay.quartiles
    text = (
        "How much later than the canonical HRF the response comes, in the "
        f"{results.masked_space.counted(delay.voxels)} where that is clear. The median is "
        f"{delay.median:+z.1f} s, and the middle half runs from {low:+z.1f} to {high:+z.1f} s."
    )
    if delay.share_losing is not None:
        text += (
            f" Under this fit's response, {delay.share_losing:.0%} of them lose over a fifth of "
            "their effect. --method local gives each location its own response."
        )
    section = page.add(title, text)
    section.draw(signed_figure, underlay, results.values("delay"), None, title, "delay (s)")


def _add_noise(page: Page, first_run: Results, n_runs: int, unit: str) -> None:
    text = "What the model leaves unexplained."
    if n_runs > 1:
        text = "What the model leaves unexplained in the first run."
    section = page.add("Noise", text)
    masked_space = first_run.masked_space
    noise_sd = np.sqrt(first_run.values("residualVariance"))
    section.draw(map_figure, masked_space, noise_sd, "Size of the noise", f"SD ({unit})")
    if first_run.options[NoiseOptions].noise_model != "ols":
        lag1 = first_run.values("noiseLag1")
        section.draw(map_figure, masked_space, lag1, "Serial correlation", "correlation at lag 1")


def _add_denoising(page: Page, facts: RunFacts) -> None:
    if facts.noise_columns is None:
        return
    n_regressors = len(facts.noise_columns)
    text = f"Noise regressors in each run, from the voxels that respond least: {n_regressors}."
    if facts.denoise_z:
        text += " Their number was chosen by the z that held-out data show."
    section = page.add("Noise regressors", text)
    if facts.denoise_z:
        section.draw(denoise_figure, facts.denoise_z, n_regressors)


def _add_methods(page: Page, results: Results, n_runs: int) -> None:
    summary = results.summary
    sentences = first_level_sentences(summary.settings, [n_runs], summary.voxels)
    sentences.append(threshold_sentence(results.options[ThresholdOptions]))
    page.add("Methods", *with_references(sentences))


def _mean_image_underlay(results: Results, run: Results) -> Underlay:
    """Return a run's mean image in the mask of the combined results."""
    mean_image, _ = read_map(run.file(map_stem("mean")))
    return Underlay(results.masked_space, mean_image[results.masked_space.locations])


def first_level_page(
    summary: FilePath, run_summaries: Sequence[FilePath], shape: FilePath | None, title: str
) -> Page:
    """Build a subject's report from the combined results, each run's, and any shape.json."""
    results = Results(summary)
    runs = [Results(path) for path in run_summaries]
    n_runs = len(runs)
    first_facts = results.summary.settings.runs[0]
    unit = "% if sustained" if results.in_percent else "data units"
    locations = results.masked_space.counted()
    subtitle = f"{counted(n_runs, 'run')}, {locations}, method: {first_facts.method}."
    page = Page(with_colon("First-level results", title), subtitle, results.summary.warnings)
    if results.summary.delay:
        page.good_news = results.summary.delay.good_news
    underlay = _mean_image_underlay(results, runs[0])

    _add_contrasts(page, results, runs, underlay, unit)
    _add_required_effects(page, results, unit)
    _add_delay(page, results, underlay)
    _add_robustness(page, runs[0].design, n_runs)
    if shape:
        add_shape(page, shape)
    add_runs(page, runs, unit)
    _add_denoising(page, first_facts)
    _add_noise(page, runs[0], n_runs, unit)
    add_mask(page, results)
    _add_methods(page, results, n_runs)
    return page
