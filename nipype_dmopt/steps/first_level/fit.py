"""Fit one run and write its maps."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...arrays import Array, meanwhile
from ...glm.fit import Fit
from ...glm.noise import NoiseModel
from ...io.images.series import Series
from ...io.stored.designs import RunDesign
from ...io.stored.estimates import COVARIANCE, EVERY_ROW, Covariance, Estimates, terms_label
from ...io.stored.provenance import Provenance
from ...io.stored.records import write_record
from ...io.stored.results import Writer
from ...io.stored.runs import Run
from ...io.stored.summaries import ContrastResult, FirstLevel
from ...methods.adaptive.delay import fit_delays
from ...model.contrasts import Contrast, every_row, resolve, row_weights, term_weights
from ...model.design import Design
from ...options.base import Chosen
from ...options.effective import ThresholdOptions
from ...options.first_level import CombineOptions, DataOptions, NoiseOptions
from .design import make_design, write_design
from .locations import LocationDesigns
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
_JOINTLY = "t-contrasts"  # no contrast's label has a dash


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
    kept: Estimates,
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
        delays = fit_delays(series.data, run.experiment, made.design, fit, has_one_shape, threads)
        kept.write_delays(delays)
    by_volume = fit.model.weighting.of_every_volume if noise.volume_weights == "auto" else None
    kept.write_course(course_of(run, designs, series, by_volume))


def _wanted(
    run: Run, design: Design, options: Chosen, *, for_feat: bool
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The weights of the contrasts that the run has, by name; and by label, of all to estimate."""
    weights = resolve(run.contrasts, design)
    wanted, t_rows = {}, [np.empty((0, len(design.names)))]
    for contrast in run.contrasts:
        if contrast.name not in weights:  # for contrasts between runs
            wanted[terms_label(contrast.label)] = term_weights(contrast, design)
            continue
        wanted[contrast.label] = weights[contrast.name][contrast.independent_rows()]
        if contrast.kind == "t":
            t_rows.append(weights[contrast.name])
    if options[CombineOptions].write_covariance:
        wanted[_JOINTLY] = np.vstack(t_rows)
    if for_feat:
        wanted[EVERY_ROW] = row_weights(every_row(run.contrasts), design)
    return weights, wanted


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
    used = write_design(run, made, folder, for_fsl=False)
    weights, wanted = _wanted(run, made.design, options, for_feat=keep_coefficients)
    rows = np.vstack([np.empty((0, len(made.design.names))), *weights.values()])
    designs = LocationDesigns.of(run, made, region)
    fit, estimate = designs.fit(
        series.data, wanted, noise, threads, keep_coefficients=keep_coefficients
    )

    provenance = Provenance(
        settings=made.settings.adding(options.only(*FIT_OPTIONS)),
        inputs=run.signed(series.signature),
    )
    if made.shapes and made.shapes.inference == "same-data":
        provenance = replace(provenance, optimistic=True, warning=OPTIMISTIC)
    writer, kept = Writer(folder, provenance), Estimates(folder)
    writer.files += [used.design_file, used.sidecar]
    kept.write_noise(region.locations, designs.noise_of_estimates(fit))
    if keep_coefficients:
        kept.write_coefficients(fit.coefficients)
    tested = [contrast for contrast in run.contrasts if contrast.name in weights]
    for label in wanted.keys() - {contrast.label for contrast in tested} - {_JOINTLY}:
        kept.write(label, estimate(label))
    if _JOINTLY in wanted:
        joint = Covariance(region.locations, estimate(_JOINTLY))
        writer.files.append(write_record(folder / COVARIANCE, joint))

    def write(contrast: Contrast, own: Writer) -> ContrastResult:
        found = estimate(contrast.label)
        entry, peak = write_contrast(own, region, contrast, found.at, options)
        is_drawn = any(contrast is each for each in tested[:_PEAKS_KEPT])
        kept.write(entry.label, found, _peak_fit(series, designs, peak) if is_drawn else None)
        return replace(entry, peak_location=int(region.locations[peak]))

    keep = partial(_keep_for_later, kept, run, designs, series, fit, noise, threads)
    with meanwhile(keep, threads):
        entries = writer.in_threads(write, tested, threads)
        write_noise(writer, series, fit, noise)
        doubts = noise_warnings(run, series, made.design, fit, rows, noise.noise_model)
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
