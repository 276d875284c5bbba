"""Write a run as a first-level `.feat` folder that a higher-level FEAT accepts."""

import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...glm.estimates import RunEstimate, statistics, statistics_in_pieces
from ...io.fsl.feat import link_data, write_fsf, write_registration
from ...io.fsl.vest import write_design_con, write_design_fts, write_design_mat
from ...io.images.spaces import MaskedSpace
from ...io.stored.estimates import EVERY_ROW
from ...io.stored.records import write_document
from ...io.stored.results import Results
from ...io.stored.runs import Run
from ...methods.effective.regressor import Efficiency, feat_efficiency
from ...methods.effective.thresholds import critical_t
from ...model.contrasts import Contrast, every_row, row_weights
from ...model.design import DesignMatrix
from ...options.effective import ThresholdOptions
from .images import FSL_BASELINE, MISSING, fsl_scale, require_volumes, write_fsl_f, write_fsl_t

_DRIFT_PREFIXES = ("drift_", "cosine")  # of our own drift columns, and of fMRIPrep's


def _as_feat_contrasts(contrasts: Sequence[Contrast]) -> tuple[list[Contrast], Array]:
    """The t contrasts, then any rows that only F tests have; and each F test's members.

    In FEAT an F test is a choice among the t contrasts. So the second result is F tests × t
    contrasts, and true for a member.
    """
    t_contrasts = [contrast for contrast in contrasts if contrast.kind == "t"]
    f_contrasts = [contrast for contrast in contrasts if contrast.kind == "F"]
    rows = [contrast.rows[0] for contrast in t_contrasts]
    members_by_test = []
    for contrast in f_contrasts:
        members = []
        for index in contrast.independent_rows():
            row = contrast.rows[index]
            if row not in rows:
                rows.append(row)
                t_contrasts.append(Contrast(f"{contrast.name} row {index + 1}", (row,)))
            members.append(rows.index(row))
        members_by_test.append(members)
    f_tests = np.zeros((len(f_contrasts), len(t_contrasts)), bool)
    for test, members in enumerate(members_by_test):
        f_tests[test, members] = True
    return t_contrasts, f_tests


@dataclass(frozen=True)
class _FeatDesign:
    """A design as FEAT has it: centred, with no constant, and a column for each censored volume.

    `matrix` is volumes × columns, and `weights` is t contrasts × columns.
    """

    names: list[str]
    columns: Array  # its columns' places in our design
    matrix: Array
    weights: Array  # a row of zeros for a contrast that the run lacks
    efficiency: Efficiency

    @classmethod
    def of(cls, design: DesignMatrix, contrasts: list[Contrast]) -> "_FeatDesign":
        spiked = design.with_spikes()
        varying = np.flatnonzero(np.ptp(spiked.matrix, axis=0) > 0)
        names = [spiked.names[column] for column in varying]
        matrix = spiked.matrix[:, varying]
        matrix = matrix - matrix.mean(axis=0)
        weights = row_weights(every_row(contrasts), spiked)[:, varying]
        # FEAT filters drift out instead of fitting it. A column that is tested must stay.
        is_drift = np.array([name.startswith(_DRIFT_PREFIXES) for name in names])
        is_drift &= ~weights.any(axis=0)
        autocorrelation = ThresholdOptions().autocorrelation
        efficiency = feat_efficiency(
            matrix[:, ~is_drift], weights[:, ~is_drift], autocorrelation, matrix[:, is_drift]
        )
        return cls(names, varying, matrix, weights, efficiency)


def _contrast_heights(
    design: _FeatDesign, contrasts: list[Contrast], runs: Iterable[Results]
) -> Array:
    """The height of each contrast's effective regressor from peak to peak: FEAT's /PPheights.

    A higher level averages these for featquery, so a missing one is the other runs' mean.
    """
    heights = design.efficiency.height
    if heights.all():
        return heights
    run_designs = (_FeatDesign.of(run.design.design, contrasts) for run in runs)
    heights_by_run = np.array([run_design.efficiency.height for run_design in run_designs])
    n_runs = np.count_nonzero(heights_by_run, axis=0)  # that have each contrast
    mean_heights = heights_by_run.sum(axis=0) / np.maximum(n_runs, 1)
    return np.where(heights > 0, heights, mean_heights)


def _write_design(
    folder: Path, run: Run, design: _FeatDesign, names: list[str], heights: Array, f_tests: Array
) -> None:
    """Write design.mat, .con, .fts and .fsf. `names` and `heights` are the t contrasts'.

    A required effect is the critical t × noise × height × standard error (Smith et al. 2007), in
    percent, under the default threshold and noise.
    """
    defaults = ThresholdOptions()
    efficiency = design.efficiency
    error = np.where(efficiency.estimable, efficiency.error, 0)
    required = critical_t(defaults, efficiency.dof) * defaults.noise * efficiency.height * error
    write_design_mat(folder / "design.mat", design.matrix)
    write_design_con(
        folder / "design.con", names, design.weights, PPheights=heights, RequiredEffect=required
    )
    if len(f_tests):
        write_design_fts(folder / "design.fts", f_tests)
    settings = {
        "tr": run.experiment.tr,
        "npts": len(design.matrix),
        "paradigm_hp": run.settings.runs[0].high_pass,
        "critical_z": defaults.critical_z,
        "noise": defaults.noise,
        "noisear": defaults.autocorrelation,
    }
    columns = dict(zip(design.names, design.matrix.T, strict=True))
    contrasts = dict(zip(names, design.weights, strict=True))
    write_fsf(folder / "design.fsf", settings, columns, contrasts, f_tests)


def _row_selectors(run: Run, design: DesignMatrix, contrasts: list[Contrast]) -> Array:
    """Each t contrast as a choice among the rows that the fit estimated (contrasts × rows).

    A contrast has a 1 at its row, or only zeros where the run lacks it.
    """
    estimated = every_row(run.contrasts)
    places = [estimated.index(row) for row in every_row(contrasts)]
    selectors = np.eye(len(estimated))[places]
    is_in_run = row_weights(estimated, design).any(axis=1)
    selectors *= is_in_run
    return selectors


def _write_statistics(
    folder: Path,
    masked_space: MaskedSpace,
    estimate: RunEstimate,
    selectors: Array,
    f_tests: Array,
    scale: float,
) -> None:
    """Write the maps of each t contrast and F test, or placeholders where the run lacks one.

    `selectors` is from `_row_selectors`, and `f_tests` from `_as_feat_contrasts`. `scale` turns our
    effects into copes.
    """
    dof = estimate.noise.dof
    for number, row in enumerate(selectors, 1):
        maps = MISSING
        if row.any():
            maps = statistics(estimate.combined(row[None]).at())
        write_fsl_t(folder, number, masked_space, maps, scale, dof)
    n_locations = len(estimate.effect)
    for number, is_member in enumerate(f_tests, 1):
        rows = selectors[is_member]
        maps = MISSING
        if rows.any(axis=1).all():
            maps, _ = statistics_in_pieces(estimate.combined(rows).at, n_locations, len(rows), "F")
        write_fsl_f(folder, number, masked_space, maps, dof, len(rows))


def _write_reference_images(folder: Path, results: Results, scale: float) -> None:
    """Write the mask, the mean images and the registration that a higher level looks for."""
    masked_space = results.masked_space
    mean = results.values("mean")
    masked_space.save(folder / "mask", 1.0)
    masked_space.save(folder / "example_func", mean)
    # Where effects were in percent, each voxel's baseline is now FSL's.
    baseline = mean if scale == 1 else FSL_BASELINE
    masked_space.save(folder / "mean_func", baseline)
    write_registration(folder / "reg", masked_space, mean)


def export_feat(run: Run, results: Results, runs: Iterable[Results], folder: Path) -> Path:
    """Write a run and its `results` as a .feat `folder`.

    `runs` are the results of all the subject's runs, in which contrasts have the same numbers.
    """
    masked_space = require_volumes(results)
    design = results.design.design
    if not results.estimates.has(EVERY_ROW):
        raise InputError("A .feat folder needs a fit with keep_coefficients=True.")
    estimate = results.estimates.read(EVERY_ROW)
    scale = fsl_scale(results)
    shutil.rmtree(folder, ignore_errors=True)
    stats = folder / "stats"
    stats.mkdir(parents=True)

    contrasts, f_tests = _as_feat_contrasts(run.contrasts)
    selectors = _row_selectors(run, design, contrasts)
    _write_statistics(stats, masked_space, estimate, selectors, f_tests, scale)

    feat_design = _FeatDesign.of(design, contrasts)
    names = [contrast.name for contrast in contrasts]
    heights = _contrast_heights(feat_design, contrasts, runs)
    _write_design(folder, run, feat_design, names, heights, f_tests)

    coefficients = results.estimates.coefficients()
    has_coefficient = feat_design.columns < len(design.names)  # censored volumes have none
    for number, column in enumerate(feat_design.columns[has_coefficient], 1):
        masked_space.save(stats / f"pe{number}", scale * coefficients[column])
    masked_space.save(stats / "sigmasquareds", scale**2 * estimate.noise.variance)
    (stats / "dof").write_text(f"{estimate.noise.dof:.0f}\n")
    _write_reference_images(folder, results, scale)
    link_data(folder, run.bold, run.experiment.tr)
    provenance = results.summary.provenance()
    write_document(folder / "dmopt.json", "sidecar", {"optimistic": None}, provenance)
    return folder
