"""The report of one first-level analysis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..arrays import Array
from ..io.files import FilePath
from ..io.images.bold import read_map
from ..io.images.spaces import Regions
from ..io.stored.designs import RunDesign
from ..io.stored.provenance import RunFacts
from ..io.stored.records import fields_of, read_record
from ..io.stored.results import Folder, Results, map_stem
from ..io.stored.shapes import Shape
from ..io.stored.summaries import ContrastResult, GroupContrast
from ..methods.optimizer.runs.outcome import Outcome
from ..options.effective import ThresholdOptions
from ..options.first_level import NoiseOptions
from .adaptive import add_shape
from .brain import cluster_rows, count_of, fdr_survivors, map_figure, position, regions_figure
from .canvas import Picture
from .design_figures import (
    correlation_figure,
    denoise_figure,
    design_figure,
    peak_figure,
    robustness_figure,
)
from .methods_text import first_level_sentences, threshold_sentence, with_references
from .page import Page, Section, renamed

MOST_CONTRASTS = 12
_SENSITIVITY_MAPS = 2
_REQUIRED = {
    "contrast": "Contrast",
    "required_effect": "Planned (% BOLD, peak to peak)",
    "required_in_map_units": "Planned (map units)",
    "median_of_map": "Measured (map units, median)",
    "cost_of_robustness": "Cost of robustness (×)",
}


def add_z_map(
    page: Page,
    entry: ContrastResult | GroupContrast,
    results: Folder[Any],
    z: Array,
    shown: Array,
    background: Array,
    rate: float,
) -> Section:
    """A contrast's thresholded map and clusters."""
    region = results.region
    test = f"{entry.kind} test, {entry.dof:g} degrees of freedom."
    rule = f"a {'two-sided ' * (entry.kind == 't')}false discovery rate of {rate:g}"
    found = f"Nothing passes {rule}; the largest |z| is {np.abs(z).max():.1f}."
    if shown.any():
        found = (
            f"{shown.sum():,} of {count_of(region)} pass {rule} (|z| ≥ "
            f"{np.abs(z[shown]).min():.2f})."
        )
    section = page.add(
        f"Contrast: {entry.name}", f"{test} {found}", rows=cluster_rows(region, z, shown)
    )
    if isinstance(region.space, Regions) and entry.kind == "t":
        reach = stdtrit(entry.dof, 0.975) * np.sqrt(results.values("variance", entry.label))
        section.paragraphs.append("Blue regions pass. The lines are uncorrected 95 % intervals.")
        return section.draw(
            regions_figure,
            region,
            results.values("effect", entry.label),
            entry.name,
            "effect",
            reach,
            shown,
        )
    return section.draw(
        map_figure, region, np.where(shown, z, np.nan), entry.name, "z score", background
    )


def _peak(runs: Sequence[Results], label: str, unit: str) -> Picture:
    own = {i: c for i, run in enumerate(runs) for c in run.contrasts if c.label == label}
    index = max(own, key=lambda index: abs(own[index].peak_z))
    run, facts = runs[index], runs[index].summary.settings.runs[0]
    series = np.asarray(run.estimates.peak_series(label))
    times = facts.start_time + (facts.tr or 1) * np.arange(facts.volumes)
    place = position(run.region, own[index].peak_location or 0)
    return peak_figure(times, series, f"Fit in run {index + 1}, at its peak ({place})", unit)


def _add_sensitivity(page: Page, results: Results, unit: str) -> None:
    rows, thresholds = results.summary.required_effects, results.options[ThresholdOptions]
    if not rows:
        return
    is_optimised = any(run.snr for run in results.summary.settings.runs)
    headings = {k: v for k, v in _REQUIRED.items() if is_optimised or k != "cost_of_robustness"}
    section = page.add(
        "Required effects",
        f"{threshold_sentence(thresholds)} Planned figures assume noise of {thresholds.noise:g} %; "
        "measured ones use each voxel's own. Where the map is high, finding nothing means little.",
        rows=renamed([fields_of(row) for row in rows], headings),
    )
    for entry in [entry for entry in results.contrasts if entry.kind == "t"][:_SENSITIVITY_MAPS]:
        values, title = results.values("required", entry.label), f"Required effect: {entry.name}"
        section.draw(map_figure, results.region, values, title, f"effect ({unit})")


def _verdict(outcome: Outcome) -> str:
    if outcome.corrected is False:
        return (
            "In this design a correction would buy next to nothing, so none is made, "
            "and the effects are those of the ordinary design."
        )
    error = f" Its error is {outcome.error_kept or 0:.0%} of the ordinary design's."
    return (
        "The optimized design keeps more of it when the response is early or late."
        f"{error * bool(outcome.error_kept)} The price is variance: when the response is as "
        f"expected, z is at least {min(outcome.z_kept.values()):.0%} of the ordinary design's."
    )


def _add_design(page: Page, made: RunDesign, runs: int) -> None:
    design, added, facts = made.design, len(made.added_columns), made.settings.runs[0]
    absorb = f"The {added} columns named 'optimized' absorb differences in the response's shape."
    text = [
        "The first run's design." * (runs > 1),
        "Orange rows are censored." * (not design.kept.all()),
        absorb * bool(added),
    ]
    section = page.add("Design", " ".join(filter(None, text)))
    section.draw(design_figure, design, facts.tr, "Design matrix")
    section.draw(correlation_figure, design, design.n_interest + added)
    if made.outcome:
        section = page.add(
            "Robustness to the response's timing",
            f"A gain of 1 is an unbiased estimate. {_verdict(made.outcome)} "
            "The curves are for the first run.",
        )
        ordinary = "ordinary" if facts.learned_shape_used else "canonical"
        for what in ("gain", "variance"):
            section.draw(robustness_figure, made.outcome.robustness, what, ordinary)


def _add_noise(page: Page, run: Results, unit: str) -> None:
    section = page.add("Noise", "What the model leaves unexplained in the first run.")
    size = np.sqrt(run.values("residualVariance"))
    section.draw(map_figure, run.region, size, "Size of the noise", f"SD ({unit})")
    if run.options[NoiseOptions].noise_model != "ols":
        lag1 = run.values("noiseLag1")
        section.draw(map_figure, run.region, lag1, "Serial correlation", "correlation at lag 1")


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
    settings, region = results.summary.settings, results.region
    unit = "%" if results.in_percent else "data units"
    about = f"{len(runs)} run(s), {count_of(region)}, method: {settings.runs[0].method}."
    page = Page(f"First-level results{': ' * bool(title)}{title}", about, results.summary.warnings)
    background = read_map(runs[0].file(map_stem("mean")))[0][region.locations]
    for entry in results.contrasts[:MOST_CONTRASTS]:
        z = results.values("z", entry.label)
        section = add_z_map(
            page, entry, results, z, fdr_survivors(z, entry.kind == "t"), background, 0.05
        )
        section.draw(_peak, runs, entry.label, unit)
    if others := [entry.name for entry in results.contrasts[MOST_CONTRASTS:]]:
        page.add("Other contrasts", f"These have maps but are not drawn here: {', '.join(others)}.")
    _add_sensitivity(page, results, unit)
    _add_design(page, runs[0].design, len(runs))
    if shape:
        add_shape(page, read_record(shape, Shape))
    _add_denoising(page, settings.runs[0])
    _add_noise(page, runs[0], unit)
    sentences = [
        *first_level_sentences(settings, len(runs)),
        threshold_sentence(results.options[ThresholdOptions]),
    ]
    page.add("Methods", *with_references(sentences))
    return page
