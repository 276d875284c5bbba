"""Fit one run, and write its maps."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...arrays import Array, meanwhile
from ...glm.fit import Fit
from ...io.files import FilePath
from ...io.images.series import Series
from ...io.stored.designs import StoredRunDesign
from ...io.stored.estimates import COVARIANCE, Covariance, EstimateFiles
from ...io.stored.provenance import Provenance
from ...io.stored.records import read_record, write_record
from ...io.stored.results import Writer
from ...io.stored.runs import Run
from ...io.stored.shapes import RunShapes
from ...io.stored.summaries import ContrastResult, FirstLevelSummary
from ...methods.adaptive.delay import fit_delays
from ...model.contrasts import Contrast
from ...options.base import OptionsInForce
from ...options.effective import ThresholdOptions
from ...options.first_level import CombineOptions, DataOptions, ExportOptions, NoiseOptions
from ...resources import Resources
from ..runs.voxels import Kept, series_of
from .design import write_design
from .estimate import JOINTLY, OPTIMISTIC, FittedRun, fit_notes, fit_series, plan_run
from .locations import LocationDesigns
from .maps import write_contrast
from .noise import write_noise
from .quality import course_of, quality_of
from .required import planned_errors

FIT_OPTIONS = (DataOptions, NoiseOptions, CombineOptions, ThresholdOptions)
_PEAKS_KEPT = 12


def _peak_fit(series: Series, designs: LocationDesigns, voxel: int) -> Array:
    """A voxel's data and least-squares fit, both without the nuisance, for the report."""
    design = designs.at(voxel)
    values = series.data[:, voxel : voxel + 1][:, 0].astype(float)
    coefficients = design.basis[1] @ (values[design.kept] @ design.basis[0])
    task = design.n_interest + len(designs.made.added_columns)
    fitted = design.matrix[:, :task] @ coefficients[:task]
    adjusted = values - design.matrix[:, task:] @ coefficients[task:]
    return np.where(design.kept, [adjusted, fitted], np.nan)


def _keep_for_later(
    kept: EstimateFiles,
    run: Run,
    designs: LocationDesigns,
    series: Series,
    fit: Fit,
    noise: NoiseOptions,
    threads: int,
) -> None:
    """What the combining of runs and the report need, beside the contrasts."""
    made = designs.made
    if run.experiment.conditions:
        has_one_shape = bool(made.shapes and made.shapes.whole) and designs.are_one
        delays = fit_delays(
            series.data, run.experiment, made.design, fit, threads, learned=has_one_shape
        )
        kept.write_delays(delays)
    by_volume = fit.model.weighting.of_every_volume if noise.volume_weights == "auto" else None
    kept.write_course(course_of(run, designs, series, by_volume))


def _with_plans(
    entries: list[ContrastResult], weights: dict[str, Array], made: StoredRunDesign, rho: float
) -> list[ContrastResult]:
    names = [entry.name for entry in entries if entry.kind == "t"]
    if not names:
        return entries
    rows = np.vstack([weights[name] for name in names])
    plans = dict(
        zip(names, planned_errors(made.design, made.added_columns, rows, rho), strict=True)
    )
    return [replace(entry, planned=plans.get(entry.name)) for entry in entries]


def _write_residuals(writer: Writer, series: Series, fitted: FittedRun) -> None:
    residuals = fitted.designs.unexplained(series.data, fitted.fit.coefficients)
    writer.add(
        series.masked_space.save_series(writer.folder / "residuals", residuals),
        description="the data less the whole design's fit, not whitened; 0 in censored volumes",
    )


def fit_run(
    run: Run,
    shapes_file: FilePath | None,
    options: OptionsInForce,
    resources: Resources,
    folder: Path,
    kept: Kept = None,
) -> Writer:
    """Write the design used, the maps, summary.json, and the estimates to combine."""
    shapes = read_record(shapes_file, RunShapes) if shapes_file else None
    wants_all = "feat" in options[ExportOptions].export or options[ExportOptions].write_residuals
    threads = resources.threads
    with series_of(run, options[DataOptions], resources, folder, kept) as series:
        planned = plan_run(run, shapes, series, options, threads)
        fitted = fit_series(run, planned, series, options, threads, keep_coefficients=wants_all)
        return _write_fit(run, fitted, series, options, folder, threads)


def _write_fit(
    run: Run, fitted: FittedRun, series: Series, options: OptionsInForce, folder: Path, threads: int
) -> Writer:
    noise, masked_space = options[NoiseOptions], series.masked_space
    made, designs, fit = fitted.made, fitted.designs, fitted.fit
    weights, estimate = fitted.weights, fitted.estimate
    used = write_design(run, made, folder, for_fsl=False)
    provenance = Provenance(
        settings=made.settings.adding(options.only(*FIT_OPTIONS)),
        inputs=run.signed(series.signature),
    )
    if fitted.is_optimistic:
        provenance = replace(provenance, optimistic=True, warning=OPTIMISTIC)
    writer, kept = Writer(folder, provenance), EstimateFiles(folder)
    writer.files += [used.design_file, used.sidecar]
    kept.write_noise(masked_space.locations, designs.noise_of_estimates(fit))
    if "feat" in options[ExportOptions].export:
        kept.write_coefficients(fit.coefficients)
    tested = [contrast for contrast in run.contrasts if contrast.name in weights]
    for label in set(fitted.labels) - {contrast.label for contrast in tested} - {JOINTLY}:
        kept.write(label, estimate(label))
    if JOINTLY in fitted.labels:
        joint = Covariance(masked_space.locations, estimate(JOINTLY))
        writer.files.append(write_record(folder / COVARIANCE, joint))

    def write(contrast: Contrast, own: Writer) -> ContrastResult:
        found = estimate(contrast.label)
        entry, peak = write_contrast(own, masked_space, contrast, found.at, options)
        is_drawn = any(contrast is each for each in tested[:_PEAKS_KEPT])
        kept.write(entry.label, found, _peak_fit(series, designs, peak) if is_drawn else None)
        return replace(entry, peak_location=int(masked_space.locations[peak]))

    keep = partial(_keep_for_later, kept, run, designs, series, fit, noise, threads)
    with meanwhile(keep, threads):
        entries = writer.in_threads(write, tested, threads)
        write_noise(writer, series, fit, noise)
        notes = fit_notes(run, fitted, series, options)
    if options[ExportOptions].write_residuals:
        _write_residuals(writer, series, fitted)
    summary = FirstLevelSummary(
        **vars(provenance),
        contrasts=_with_plans(entries, weights, made, options[ThresholdOptions].autocorrelation),
        all_contrasts=run.contrasts,
        dof=fit.noise.dof,
        quality=quality_of(run, fit),
        voxels=len(masked_space.locations),
        extension=masked_space.space.extension,
        warnings=notes,
    )
    writer.summary(summary)
    return writer
