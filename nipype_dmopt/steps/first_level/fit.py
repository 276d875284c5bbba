"""Fit one run, and write its maps.

The fit itself is in estimate.py. An *entry* is a contrast's record in summary.json. Beside the
maps, the run's estimates are stored, so that runs can be combined later.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...arrays import Array, meanwhile
from ...io.files import FilePath
from ...io.images.series import Series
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
_PEAKS_KEPT = 12  # so many contrasts, the first, keep their peak's time course for the report


def _peak_fit(series: Series, designs: LocationDesigns, voxel: int) -> Array:
    """A voxel's data and least-squares fit, both without the nuisance, for the report.

    The result is 2 × volumes, with NaN in censored volumes.
    """
    design = designs.at(voxel)
    values = series.data[:, voxel : voxel + 1][:, 0].astype(float)
    basis, to_coefficients = design.basis
    coefficients = to_coefficients @ (values[design.kept] @ basis)
    n_task = design.n_interest + len(designs.run_design.added_columns)
    task_fit = design.matrix[:, :n_task] @ coefficients[:n_task]
    nuisance_fit = design.matrix[:, n_task:] @ coefficients[n_task:]
    return np.where(design.kept, [values - nuisance_fit, task_fit], np.nan)


def _store_delays_and_course(
    estimate_files: EstimateFiles,
    run: Run,
    fitted: FittedRun,
    series: Series,
    noise_options: NoiseOptions,
    threads: int,
) -> None:
    """Store the fit of the response's delay, and the run's course in time for the report."""
    designs = fitted.designs
    run_design = fitted.run_design
    if run.experiment.conditions:
        has_learned_shape = bool(run_design.shapes and run_design.shapes.whole)
        delays = fit_delays(
            series.data,
            run.experiment,
            run_design.design,
            fitted.fit,
            threads,
            learned=has_learned_shape and designs.is_same_everywhere,
        )
        estimate_files.write_delays(delays)
    volume_weights = None
    if noise_options.volume_weights == "auto":
        volume_weights = fitted.fit.model.weighting.of_every_volume
    estimate_files.write_course(course_of(run, designs, series, volume_weights))


def _store_other_estimates(
    writer: Writer,
    estimate_files: EstimateFiles,
    fitted: FittedRun,
    tested: Sequence[Contrast],
    locations: Array,
    options: OptionsInForce,
) -> None:
    """Store the noise, and all estimates but those of the `tested` contrasts, which get maps."""
    estimate_files.write_noise(locations, fitted.designs.noise_of_estimates(fitted.fit))
    if "feat" in options[ExportOptions].export:
        estimate_files.write_coefficients(fitted.fit.coefficients)
    tested_labels = {contrast.label for contrast in tested}
    for label in set(fitted.labels) - tested_labels - {JOINTLY}:
        estimate_files.write(label, fitted.estimate(label))
    if JOINTLY in fitted.labels:
        covariance = Covariance(locations, fitted.estimate(JOINTLY))
        writer.files.append(write_record(writer.folder / COVARIANCE, covariance))


def _write_tested_contrast(
    contrast: Contrast,
    writer: Writer,
    *,
    estimate_files: EstimateFiles,
    fitted: FittedRun,
    series: Series,
    drawn: Sequence[Contrast],
    options: OptionsInForce,
) -> ContrastResult:
    """Write a contrast's maps and store its estimate, with its peak's fit if it is `drawn`."""
    masked_space = series.masked_space
    estimate = fitted.estimate(contrast.label)
    entry, peak = write_contrast(writer, masked_space, contrast, estimate.at, options)
    peak_fit = None
    if any(contrast is other for other in drawn):
        peak_fit = _peak_fit(series, fitted.designs, peak)
    estimate_files.write(entry.label, estimate, peak_fit)
    return replace(entry, peak_location=int(masked_space.locations[peak]))


def _with_plans(
    entries: list[ContrastResult], fitted: FittedRun, autocorrelation: float
) -> list[ContrastResult]:
    """The contrasts' `entries`, with what the design alone says of each t contrast's precision."""
    names = [entry.name for entry in entries if entry.kind == "t"]
    if not names:
        return entries
    run_design = fitted.run_design
    rows = np.vstack([fitted.weights[name] for name in names])
    plans = planned_errors(run_design.design, run_design.added_columns, rows, autocorrelation)
    plans_by_name = dict(zip(names, plans, strict=True))
    return [replace(entry, planned=plans_by_name.get(entry.name)) for entry in entries]


def _write_residuals(writer: Writer, series: Series, fitted: FittedRun) -> None:
    residuals = fitted.designs.unexplained(series.data, fitted.fit.coefficients)
    path = series.masked_space.save_series(writer.folder / "residuals", residuals)
    writer.add(
        path,
        description="the data less the whole design's fit, not whitened; 0 in censored volumes",
    )


def _write_maps(
    writer: Writer,
    run: Run,
    fitted: FittedRun,
    series: Series,
    options: OptionsInForce,
    threads: int,
) -> tuple[list[ContrastResult], list[str]]:
    """Write a fit's maps and estimates; returns the contrasts' entries, and the run's warnings."""
    noise_options = options[NoiseOptions]
    estimate_files = EstimateFiles(writer.folder)
    tested = [contrast for contrast in run.contrasts if contrast.name in fitted.weights]
    locations = series.masked_space.locations
    _store_other_estimates(writer, estimate_files, fitted, tested, locations, options)
    write_tested = partial(
        _write_tested_contrast,
        estimate_files=estimate_files,
        fitted=fitted,
        series=series,
        drawn=tested[:_PEAKS_KEPT],
        options=options,
    )
    store_for_later = partial(
        _store_delays_and_course, estimate_files, run, fitted, series, noise_options, threads
    )
    with meanwhile(store_for_later, threads):
        entries = writer.in_threads(write_tested, tested, threads)
        write_noise(writer, series, fitted.fit, noise_options)
        notes = fit_notes(run, fitted, series, options)
    if options[ExportOptions].write_residuals:
        _write_residuals(writer, series, fitted)
    return entries, notes


def _write_fit(
    run: Run, fitted: FittedRun, series: Series, options: OptionsInForce, folder: Path, threads: int
) -> Writer:
    """Write all of a fitted run's files, and return the writer that lists them."""
    design_files = write_design(run, fitted.run_design, folder, for_fsl=False)
    settings = fitted.run_design.settings.adding(options.only(*FIT_OPTIONS))
    provenance = Provenance(settings=settings, inputs=run.signed(series.signature))
    if fitted.is_optimistic:
        provenance = replace(provenance, optimistic=True, warning=OPTIMISTIC)
    writer = Writer(folder, provenance)
    writer.files += [design_files.design_file, design_files.sidecar]
    entries, notes = _write_maps(writer, run, fitted, series, options, threads)
    summary = FirstLevelSummary(
        **vars(provenance),
        contrasts=_with_plans(entries, fitted, options[ThresholdOptions].autocorrelation),
        all_contrasts=run.contrasts,
        dof=fitted.fit.noise.dof,
        quality=quality_of(run, fitted.fit),
        voxels=len(series.masked_space.locations),
        extension=series.masked_space.space.extension,
        warnings=notes,
    )
    writer.summary(summary)
    return writer


def fit_run(
    run: Run,
    shapes_file: FilePath | None,
    options: OptionsInForce,
    resources: Resources,
    folder: Path,
    kept: Kept = None,
) -> Writer:
    """Fit a run, and write the design used, the maps, summary.json and the estimates to combine.

    `shapes_file` has the HRFs that were learned for the run, if any. `kept` has the run's data if
    they were read already.
    """
    shapes = None
    if shapes_file:
        shapes = read_record(shapes_file, RunShapes)
    export = options[ExportOptions]
    needs_coefficients = "feat" in export.export or export.write_residuals
    threads = resources.threads
    with series_of(run, options[DataOptions], resources, folder, kept) as series:
        planned = plan_run(run, shapes, series, options, threads)
        fitted = fit_series(
            run, planned, series, options, threads, keep_coefficients=needs_coefficients
        )
        return _write_fit(run, fitted, series, options, folder, threads)
