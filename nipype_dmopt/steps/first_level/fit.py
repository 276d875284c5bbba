"""Fit one run and write its maps."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...glm.estimates import estimate
from ...glm.fit import Fit, fit_glm, merge_fits
from ...glm.noise import slowest_decay
from ...io.documents import write_arrays
from ...io.images.bold import read_map
from ...io.images.series import Series
from ...io.stored.results import ESTIMATES, Writer, map_stem
from ...io.stored.runs import Run, RunDesign
from ...model.contrasts import resolve
from ...options.effective import ThresholdOptions
from ...options.first_level import DataOptions, NoiseOptions
from .design import suited_to, write_design
from .maps import planned_errors, write_contrast

_PEAKS_KEPT = 12


@dataclass(frozen=True)
class FitSettings:
    data: DataOptions
    noise: NoiseOptions
    thresholds: ThresholdOptions
    keep_coefficients: bool = False
    threads: int = 1

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "FitSettings":
        return cls(
            DataOptions.of(values),
            NoiseOptions.of(values),
            ThresholdOptions.of(values),
            values.get("keep_coefficients", False),
            values.get("num_threads", 1),
        )


def _labels(series: Series, made: RunDesign) -> Array:
    """Each voxel's parcel, or 0 where the run's own design applies."""
    if not made.parcels:
        return np.zeros(len(series.mean), int)
    labels = np.nan_to_num(read_map(made.details["parcel_file"])[0][series.region.locations])
    return np.where(np.isin(labels.round(), list(made.parcels)), labels.round(), 0).astype(int)


def _fit(series: Series, made: RunDesign, labels: Array, columns: Array, how: FitSettings) -> Fit:
    noise = how.noise.noise_model
    if not labels.any():
        return fit_glm(series.data, made.design, noise, columns, how.threads)
    groups = {label: np.flatnonzero(labels == label) for label in np.unique(labels)}
    fits = [
        fit_glm(
            series.data[:, own], made.parcels.get(label, made.design), noise, columns, how.threads
        )
        for label, own in groups.items()
    ]
    return merge_fits(fits, list(groups.values()))


def _peak_fit(series: Series, made: RunDesign, label: int, voxel: int) -> Array:
    """A voxel's data and least-squares fit, both without the nuisance, for the report."""
    design = made.parcels.get(label, made.design)
    values = series.data[:, voxel : voxel + 1][:, 0].astype(float)
    coefficients = np.linalg.lstsq(design.matrix[design.kept], values[design.kept])[0]
    task = design.n_interest + len(made.details["added_columns"])
    fitted = design.matrix[:, :task] @ coefficients[:task]
    adjusted = values - design.matrix[:, task:] @ coefficients[task:]
    return np.where(design.kept, [adjusted, fitted], np.nan)


def _write_noise_maps(writer: Writer, series: Series, fit: Fit, noise_model: str) -> None:
    maps = {
        "mean": (series.mean, "the mean over the kept volumes, before scaling"),
        "residualVariance": (fit.variance, "the marginal variance of the noise"),
        "rSquared": (fit.r_squared, "the share of variance that the whole design explains"),
        "noiseLag1": (fit.model.pick(fit.lag1), "the noise's correlation at lag 1"),
        "noiseDecay": (
            fit.model.pick(fit.decay),
            "the factor by which it falls at each further lag",
        ),
    }
    count = {"ols": 3, "ar1": 4, "arma11": 5}[noise_model]
    writer.map("mask", series.region, 1.0, description="the voxels analysed")
    for stat, (values, description) in list(maps.items())[:count]:
        writer.map(map_stem(stat), series.region, values, statistic=stat, description=description)


def _noise_warnings(run: Run, fit: Fit) -> list[str]:
    volumes = len(run.experiment.kept)
    if np.median(fit.model.pick(fit.lag1)) < slowest_decay(volumes) - 0.07:
        return []
    return [
        f"{run.bold[0]}: the noise is more strongly correlated than {volumes} volumes can pin "
        "down, so "
        "p-values may be too small. A shorter --high-pass may help."
    ]


def fit_run(run: Run, made: RunDesign, series: Series, how: FitSettings, folder: Path) -> Writer:
    """Write the design used, the maps, summary.json, and the estimates to combine."""
    made = suited_to(series.data, run, made, how.noise.noise_model)
    used = write_design(run, made, folder)
    design, labels = made.design, _labels(series, made)
    weights = resolve(run.contrasts, design)
    needed = np.vstack([np.zeros(len(design.names)), *weights.values()]).any(axis=0)
    fit = _fit(series, made, labels, np.flatnonzero(needed | how.keep_coefficients), how)
    settings = run.settings | made.details["settings"]
    for group in (how.data, how.noise, how.thresholds):
        settings |= group.values()
    provenance: dict[str, Any] = {"settings": settings, "inputs": run.inputs}
    if settings.get("inference") == "same-data":
        provenance |= {"optimistic": True, "warning": made.notes[0]}
    writer = Writer(folder, provenance)
    writer.files += [used.design_file, used.sidecar]
    arrays = {"locations": series.region.locations, "variance": fit.variance, **vars(fit.model)}
    if how.keep_coefficients:
        arrays |= {"coefficients": fit.coefficients, "covariance": fit.covariance}
    entries = []
    for contrast in (contrast for contrast in run.contrasts if contrast.name in weights):
        found = estimate(fit, weights[contrast.name][contrast.independent_rows()])
        entry, peak = write_contrast(
            writer, series.region, contrast, found.at, how.thresholds, how.threads
        )
        entries.append(entry | {"peak_location": series.region.locations[peak]})
        arrays |= {
            f"effect_{contrast.label}": found.effect,
            f"unscaled_{contrast.label}": found.unscaled,
        }
        if len(entries) <= _PEAKS_KEPT:
            arrays[f"peak_{contrast.label}"] = _peak_fit(series, made, labels[peak], peak)
    if t_entries := [entry for entry in entries if entry["kind"] == "t"]:
        rows = np.vstack([weights[entry["name"]] for entry in t_entries])
        added, rho = made.details["added_columns"], how.thresholds.autocorrelation
        for entry, planned in zip(t_entries, planned_errors(design, added, rows, rho), strict=True):
            entry["planned"] = planned
    _write_noise_maps(writer, series, fit, how.noise.noise_model)
    write_arrays(folder / ESTIMATES, "estimates", {}, **arrays)
    summary = {
        "contrasts": entries,
        "all_contrasts": run.contrasts,
        "dof": fit.dof,
        "voxels": len(fit.model),
        "extension": series.region.space.extension,
        "warnings": [*run.notes, *made.notes, *series.notes, *_noise_warnings(run, fit)],
    }
    writer.summary("results", summary)
    return writer
