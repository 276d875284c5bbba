"""Fit one run and write its maps."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...arrays import Array, meanwhile
from ...glm.estimates import RunEstimate, estimate
from ...glm.fit import Fit, fit_glm, merge_fits
from ...glm.noise import NoiseModel
from ...io.images.bold import read_map
from ...io.images.series import Series
from ...io.stored.designs import RunDesign
from ...io.stored.estimates import ALL_COLUMNS, COVARIANCE, Covariance, Estimates, terms_label
from ...io.stored.provenance import Provenance
from ...io.stored.records import write_record
from ...io.stored.results import Writer
from ...io.stored.runs import Run
from ...io.stored.summaries import ContrastResult, FirstLevel
from ...methods.adaptive.delay import fit_delays
from ...model.contrasts import Contrast, resolve, term_weights
from ...options.base import Chosen
from ...options.effective import ThresholdOptions
from ...options.first_level import CombineOptions, DataOptions, NoiseOptions
from .design import make_design, write_design
from .maps import write_contrast
from .noise import noise_warnings, write_noise
from .quality import course_of, quality_of
from .required import planned_errors

FIT_OPTIONS = (DataOptions, NoiseOptions, CombineOptions, ThresholdOptions)
OPTIMISTIC = (
    "The response shape was learned from the data that it is tested on, "
    "so these statistics are optimistic and their p-values are too small."
)
_PEAKS_KEPT = 12


def _labels(series: Series, made: RunDesign) -> Array:
    """Each voxel's parcel, or 0 where the run's own design applies."""
    if not made.parcels or not made.parcel_file:
        return np.zeros(len(series.mean), int)
    labels = np.nan_to_num(read_map(made.parcel_file)[0][series.region.locations])
    return np.where(np.isin(labels.round(), list(made.parcels)), labels.round(), 0).astype(int)


def _fit(
    series: Series,
    made: RunDesign,
    labels: Array,
    columns: Array,
    noise: NoiseOptions,
    threads: int,
) -> Fit:
    if not labels.any():
        return fit_glm(series.data, made.design, noise, columns, threads)
    groups = {label: np.flatnonzero(labels == label) for label in np.unique(labels)}
    fits = [
        fit_glm(series.data[:, own], made.parcels.get(label, made.design), noise, columns, threads)
        for label, own in groups.items()
    ]
    return merge_fits(fits, list(groups.values()))


def _peak_fit(series: Series, made: RunDesign, label: int, voxel: int) -> Array:
    """A voxel's data and least-squares fit, both without the nuisance, for the report."""
    design = made.parcels.get(label, made.design)
    values = series.data[:, voxel : voxel + 1][:, 0].astype(float)
    coefficients = design.basis[1] @ (values[design.kept] @ design.basis[0])
    task = design.n_interest + len(made.added_columns)
    fitted = design.matrix[:, :task] @ coefficients[:task]
    adjusted = values - design.matrix[:, task:] @ coefficients[task:]
    return np.where(design.kept, [adjusted, fitted], np.nan)


def _keep_for_later(
    kept: Estimates,
    run: Run,
    made: RunDesign,
    series: Series,
    labels: Array,
    fit: Fit,
    noise: NoiseOptions,
    threads: int,
) -> None:
    """What the combining of runs and the report need, beside the contrasts."""
    kept.write_noise(series.region.locations, fit.noise)
    if run.experiment.conditions:
        learned = bool(made.shapes and made.shapes.whole and not made.parcels)
        kept.write_delays(
            fit_delays(series.data, run.experiment, made.design, fit, learned, threads)
        )
    by_volume = fit.model.weighting.of_every_volume if noise.volume_weights == "auto" else None
    kept.write_course(course_of(run, made, series, labels, by_volume))


def _with_plans(
    entries: list[ContrastResult], weights: dict[str, Array], made: RunDesign, rho: float
) -> list[ContrastResult]:
    names = [entry.name for entry in entries if entry.kind == "t"]
    if not names:
        return entries
    rows = np.vstack([weights[name] for name in names])
    plans = dict(
        zip(names, planned_errors(made.design, made.added_columns, rows, rho), strict=True)
    )
    return [replace(entry, planned=plans.get(entry.name)) for entry in entries]


def _room_notes(run: Run, made: RunDesign) -> list[str]:
    if not made.outcome or not made.outcome.lacked_room:
        return []
    return [
        f"{run.bold[0]}: censoring and confounds leave no room for the optimized design, so this "
        "run has the ordinary one. An early or late response then looks smaller than in other "
        "runs. Use fewer confounds, or leave the run out."
    ]


def fit_series(
    run: Run,
    made: RunDesign,
    series: Series,
    options: Chosen,
    folder: Path,
    threads: int = 1,
    keep_coefficients: bool = False,
) -> Writer:
    """Write the design used, the maps, summary.json, and the estimates to combine."""
    noise, region = options[NoiseOptions], series.region
    if made.family and run.experiment.conditions:
        weighting = NoiseModel(series.data, made.design, noise, threads).weighting
        made = make_design(run, made.shapes, made.family, weighting)
    used, labels = write_design(run, made, folder, for_fsl=False), _labels(series, made)
    weights = resolve(run.contrasts, made.design)
    rows = np.vstack([np.empty((0, len(made.design.names))), *weights.values()])
    in_part = {
        c.label: term_weights(c, made.design) for c in run.contrasts if c.name not in weights
    }
    columns = np.flatnonzero(np.vstack([rows, *in_part.values()]).any(axis=0) | keep_coefficients)
    fit = _fit(series, made, labels, columns, noise, threads)

    provenance = Provenance(
        settings=made.settings.adding(options.only(*FIT_OPTIONS)), inputs=run.inputs
    )
    if made.shapes and made.shapes.inference == "same-data":
        provenance = replace(provenance, optimistic=True, warning=OPTIMISTIC)
    writer, kept = Writer(folder, provenance), Estimates(folder)
    writer.files += [used.design_file, used.sidecar]
    if keep_coefficients:
        kept.write(ALL_COLUMNS, RunEstimate(fit.coefficients.T, fit.covariance, fit.noise))
    for label, terms in in_part.items():  # for contrasts between runs
        kept.write(terms_label(label), estimate(fit, terms))
    tested = [contrast for contrast in run.contrasts if contrast.name in weights]
    if options[CombineOptions].write_covariance:
        t_rows = np.vstack([rows[:0], *(weights[c.name] for c in tested if c.kind == "t")])
        joint = Covariance(region.locations, estimate(fit, t_rows))
        writer.files.append(write_record(folder / COVARIANCE, joint))

    def write(contrast: Contrast, own: Writer) -> ContrastResult:
        found = estimate(fit, weights[contrast.name][contrast.independent_rows()])
        entry, peak = write_contrast(own, region, contrast, found.at, options)
        is_drawn = any(contrast is each for each in tested[:_PEAKS_KEPT])
        kept.write(
            entry.label, found, _peak_fit(series, made, labels[peak], peak) if is_drawn else None
        )
        return replace(entry, peak_location=int(region.locations[peak]))

    keep = partial(_keep_for_later, kept, run, made, series, labels, fit, noise, threads)
    with meanwhile(keep, threads):
        entries = writer.in_threads(write, tested, threads)
        write_noise(writer, series, fit, noise)
        doubts = noise_warnings(run, series.data, made.design, fit, rows, noise.noise_model)
    notes = [
        *run.notes,
        *filter(None, [provenance.warning]),
        *series.notes,
        *_room_notes(run, made),
        *doubts,
    ]
    summary = FirstLevel(
        **vars(provenance),
        contrasts=_with_plans(entries, weights, made, options[ThresholdOptions].autocorrelation),
        all_contrasts=run.contrasts,
        dof=fit.noise.dof,
        quality=quality_of(run, fit),
        voxels=len(region.locations),
        extension=region.space.extension,
        warnings=notes,
    )
    writer.summary(summary)
    return writer
