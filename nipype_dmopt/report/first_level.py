"""The report of one first-level analysis."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..io.documents import read_arrays, read_document
from ..io.files import FilePath
from ..io.images.bold import read_map
from ..io.images.spaces import Region
from ..io.stored.results import ESTIMATES, Results, map_stem
from ..io.stored.runs import RunDesign
from .brain import cluster_rows, count_of, fdr_survivors, map_figure, position
from .canvas import Picture
from .design_figures import (
    correlation_figure,
    design_figure,
    peak_figure,
    robustness_figure,
    shape_figure,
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
    entry: Mapping[str, Any],
    region: Region,
    z: Array,
    shown: Array,
    background: Array,
    rate: float,
) -> Section:
    """A contrast's thresholded map and clusters."""
    test = f"{entry['kind']} test, {entry['dof']:g} degrees of freedom."
    rule = f"a {'two-sided ' * (entry['kind'] == 't')}false discovery rate of {rate:g}"
    found = f"Nothing passes {rule}; the largest |z| is {np.abs(z).max():.1f}."
    if shown.any():
        found = (
            f"{shown.sum():,} of {count_of(region)} pass {rule} (|z| ≥ "
            f"{np.abs(z[shown]).min():.2f})."
        )
    section = page.add(
        f"Contrast: {entry['name']}", f"{test} {found}", rows=cluster_rows(region, z, shown)
    )
    return section.draw(
        map_figure, region, np.where(shown, z, np.nan), entry["name"], "z score", background
    )


def _peak(runs: Sequence[Results], label: str, unit: str) -> Picture:
    peaks = [
        (abs(c["peak_z"]), -n, c)
        for n, run in enumerate(runs)
        for c in run.contrasts
        if c["label"] == label
    ]
    _, number, entry = max(peaks, key=lambda peak: peak[:2])
    run = runs[-number]
    (series,), settings = (
        read_arrays(run.path.with_name(ESTIMATES), f"peak_{label}"),
        run.content["settings"],
    )
    times = settings["start_time"] + settings["tr"] * np.arange(series.shape[1])
    title = f"Fit in run {1 - number}, at its peak ({position(run.region, entry['peak_location'])})"
    return peak_figure(times, series, title, unit)


def _add_sensitivity(page: Page, results: Results, unit: str) -> None:
    rows, settings = results.content["required_effects"], results.content["settings"]
    if not rows:
        return
    section = page.add(
        "Required effects",
        f"{threshold_sentence(settings)} Planned figures assume noise of {settings['noise']:g} %; "
        "measured ones "
        "use each voxel's own. Where the map is high, finding nothing means little.",
        rows=renamed(rows, _REQUIRED if "snr" in settings else dict(list(_REQUIRED.items())[:-1])),
    )
    for entry in [entry for entry in results.contrasts if entry["kind"] == "t"][:_SENSITIVITY_MAPS]:
        values = results.values("required", entry["label"])
        section.draw(
            map_figure,
            results.region,
            values,
            f"Required effect: {entry['name']}",
            f"effect ({unit})",
        )


def _add_design(page: Page, made: RunDesign, tr: float, runs: int) -> None:
    design, added = made.design, made.details["added_columns"]
    text = [
        "The first run's design." * (runs > 1),
        "Orange rows are censored." * (not design.kept.all()),
    ]
    text.append(
        f"The {len(added)} columns named 'optimized' absorb differences in the response's shape."
        * bool(added)
    )
    section = page.add("Design", " ".join(filter(None, text)))
    section.draw(design_figure, design, tr, "Design matrix").draw(
        correlation_figure, design, design.n_interest + len(added)
    )
    if profile := made.details.get("robustness"):
        kept = min(made.details["z_kept"].values(), default=1.0)
        verdict = (
            "The optimized design keeps more of it when the response is early or late: over the "
            f"family, its error is {made.details.get('error_kept', 1):.0%} of the ordinary "
            "design's. "
            * ("error_kept" in made.details)
            + "The price is variance: when the response is as expected, z is at least "
            f"{kept:.0%} of the ordinary design's."
        )
        if not made.details.get("corrected", True):
            verdict = (
                "In this design a correction would buy next to nothing, so none is made, and the "
                "effects are those of the ordinary design."
            )
        section = page.add(
            "Robustness to the response's timing",
            f"A gain of 1 is an unbiased estimate. {verdict} The curves are for the first run.",
        )
        ordinary = "ordinary" if made.details["settings"].get("learned_shape_used") else "canonical"
        for what in ("gain", "variance"):
            section.draw(robustness_figure, profile, what, ordinary)


def _add_shape(page: Page, shape: Mapping[str, Any]) -> None:
    text = shape["reason"] or (
        f"The response peaks at {shape['time_to_peak']:.1f} s, is {shape['width']:.1f} s wide at "
        "half its "
        f"height, and undershoots by {shape['undershoot']:.0%}."
    )
    band = " The band is a 95 % bootstrap interval." * ("lower" in shape)
    headings = {
        "parcel": "Parcel",
        "used": "Own shape",
        "time_to_peak": "Peak (s)",
        "width": "Width (s)",
        "evidence_z": "Evidence (z)",
    }
    parcels = [{"parcel": label, **about} for label, about in shape["parcels"].items()]
    section = page.add("Learned shape", text + band, rows=renamed(parcels, headings))
    if shape["used"] or "learned" in shape:
        section.draw(shape_figure, shape)


def _add_noise(page: Page, run: Results, unit: str) -> None:
    section = page.add("Noise", "What the model leaves unexplained in the first run.")
    section.draw(
        map_figure,
        run.region,
        np.sqrt(run.values("residualVariance")),
        "Size of the noise",
        f"SD ({unit})",
    )
    if run.content["settings"]["noise_model"] != "ols":
        section.draw(
            map_figure,
            run.region,
            run.values("noiseLag1"),
            "Serial correlation",
            "correlation at lag 1",
        )


def first_level_page(
    summary: FilePath,
    run_summaries: Sequence[FilePath],
    shape: FilePath | None,
    title: str,
) -> Page:
    results, runs = Results(summary), [Results(path) for path in run_summaries]
    settings, region = results.content["settings"], results.region
    unit = "%" if settings["scaling"] == "percent" else "data units"
    about = f"{len(runs)} run(s), {count_of(region)}, method: {settings['method']}."
    page = Page(
        f"First-level results{': ' * bool(title)}{title}", about, results.content["warnings"]
    )
    background = read_map(runs[0].file(map_stem("mean")))[0][region.locations]
    for entry in results.contrasts[:MOST_CONTRASTS]:
        z = results.values("z", entry["label"])
        section = add_z_map(
            page, entry, region, z, fdr_survivors(z, entry["kind"] == "t"), background, 0.05
        )
        section.draw(_peak, runs, entry["label"], unit)
    if others := [entry["name"] for entry in results.contrasts[MOST_CONTRASTS:]]:
        page.add("Other contrasts", f"These have maps but are not drawn here: {', '.join(others)}.")
    _add_sensitivity(page, results, unit)
    _add_design(page, runs[0].design, runs[0].content["settings"]["tr"], len(runs))
    if shape:
        _add_shape(page, read_document(shape, "shape"))
    _add_noise(page, runs[0], unit)
    page.add(
        "Methods",
        *with_references(
            [*first_level_sentences(settings, len(runs)), threshold_sentence(settings)]
        ),
    )
    return page
