"""Write a run as a first-level `.feat` folder that a higher-level FEAT accepts."""

import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...glm.estimates import statistics, statistics_in_pieces
from ...io.fsl.feat import link_data, write_fsf, write_registration
from ...io.fsl.vest import write_design_con, write_design_fts, write_design_mat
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


def _t_contrasts(contrasts: tuple[Contrast, ...]) -> tuple[list[Contrast], Array]:
    """The t contrasts, then any rows that only F tests have; and each F test's members."""
    rows, members = [c for c in contrasts if c.kind == "t"], []
    for test in (c for c in contrasts if c.kind == "F"):
        own = []
        for index in test.independent_rows():
            known = [each.rows[0] for each in rows]
            if test.rows[index] not in known:
                rows.append(Contrast(f"{test.name} row {index + 1}", (test.rows[index],)))
            own.append([*known, test.rows[index]].index(test.rows[index]))
        members.append(own)
    table = np.array([np.isin(np.arange(len(rows)), own) for own in members])
    return rows, table.reshape(-1, len(rows))


@dataclass(frozen=True)
class _FeatDesign:
    """A design as FEAT has it: centred, with no constant, and with a column a censored volume."""

    names: list[str]
    columns: Array  # its columns' places in our design
    matrix: Array
    weights: Array  # a row of zeros for a contrast that the run lacks
    efficiency: Efficiency

    @classmethod
    def of(cls, design: DesignMatrix, contrasts: list[Contrast]) -> "_FeatDesign":
        spiked = design.with_spikes()
        varying = np.flatnonzero(np.ptp(spiked.matrix, axis=0) > 0)
        names, matrix = [spiked.names[i] for i in varying], spiked.matrix[:, varying]
        matrix, weights = (
            matrix - matrix.mean(axis=0),
            row_weights(every_row(contrasts), spiked)[:, varying],
        )
        drift = np.array([name.startswith(("drift_", "cosine")) for name in names])
        drift &= ~weights.any(axis=0)
        rho = ThresholdOptions().autocorrelation
        found = feat_efficiency(matrix[:, ~drift], weights[:, ~drift], rho, matrix[:, drift])
        return cls(names, varying, matrix, weights, found)


def _heights(own: _FeatDesign, contrasts: list[Contrast], runs: Iterable[Results]) -> Array:
    """A higher level averages these for featquery, so a missing one is the other runs' mean."""
    heights = own.efficiency.height
    if heights.all():
        return heights
    every = np.array(
        [_FeatDesign.of(run.design.design, contrasts).efficiency.height for run in runs]
    )
    usual = every.sum(axis=0) / np.maximum(np.count_nonzero(every, axis=0), 1)
    return np.where(heights > 0, heights, usual)


def _write_design(
    folder: Path, run: Run, design: _FeatDesign, names: list[str], heights: Array, f_tests: Array
) -> None:
    defaults = ThresholdOptions()
    found = design.efficiency
    matrix = design.matrix
    weights = design.weights
    error = np.where(found.estimable, found.error, 0)
    required = critical_t(defaults, found.dof) * defaults.noise * found.height * error
    write_design_mat(folder / "design.mat", matrix)
    write_design_con(
        folder / "design.con", names, weights, PPheights=heights, RequiredEffect=required
    )
    if len(f_tests):
        write_design_fts(folder / "design.fts", f_tests)
    settings = {
        "tr": run.experiment.tr,
        "npts": len(matrix),
        "paradigm_hp": run.settings.runs[0].high_pass,
        "critical_z": defaults.critical_z,
        "noise": defaults.noise,
        "noisear": defaults.autocorrelation,
    }
    columns = dict(zip(design.names, matrix.T, strict=True))
    write_fsf(
        folder / "design.fsf", settings, columns, dict(zip(names, weights, strict=True)), f_tests
    )


def export_feat(run: Run, results: Results, runs: Iterable[Results], folder: Path) -> Path:
    """Write `folder`. Contrasts have the same numbers in all `runs`."""
    masked_space, design = require_volumes(results), results.design.design
    if not results.estimates.has(EVERY_ROW):
        raise InputError("A .feat folder needs a fit with keep_coefficients=True.")
    fit = results.estimates.read(EVERY_ROW)
    scale = fsl_scale(results)
    shutil.rmtree(folder, ignore_errors=True)
    stats = folder / "stats"
    stats.mkdir(parents=True)
    contrasts, f_tests = _t_contrasts(run.contrasts)
    # Each contrast as a choice among the estimated rows, or zeros where the run lacks it.
    estimated = every_row(run.contrasts)
    weights = np.eye(len(estimated))[[estimated.index(row) for row in every_row(contrasts)]]
    weights *= row_weights(estimated, design).any(axis=1)

    for number, row in enumerate(weights, 1):
        maps = statistics(fit.combined(row[None]).at()) if row.any() else MISSING
        write_fsl_t(stats, number, masked_space, maps, scale, fit.noise.dof)
    for number, members in enumerate(f_tests, 1):
        rows = weights[members]
        maps = MISSING
        if rows.any(axis=1).all():
            maps = statistics_in_pieces(fit.combined(rows).at, len(fit.effect), len(rows), "F")[0]
        write_fsl_f(stats, number, masked_space, maps, fit.noise.dof, len(rows))
    own, names = _FeatDesign.of(design, contrasts), [each.name for each in contrasts]
    _write_design(folder, run, own, names, _heights(own, contrasts, runs), f_tests)
    coefficients = results.estimates.coefficients()
    for number, column in enumerate(own.columns[own.columns < len(design.names)], 1):
        masked_space.save(stats / f"pe{number}", scale * coefficients[column])
    masked_space.save(stats / "sigmasquareds", scale**2 * fit.noise.variance)
    (stats / "dof").write_text(f"{fit.noise.dof:.0f}\n")
    mean = results.values("mean")
    masked_space.save(folder / "mask", 1.0)
    masked_space.save(folder / "example_func", mean)
    masked_space.save(folder / "mean_func", mean if scale == 1 else FSL_BASELINE)
    write_registration(folder / "reg", masked_space, mean)
    link_data(folder, run.bold, run.experiment.tr)
    write_document(
        folder / "dmopt.json", "sidecar", {"optimistic": None}, results.summary.provenance()
    )
    return folder
