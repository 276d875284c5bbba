"""Write a run as a first-level `.feat` folder that a higher-level FEAT accepts."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...glm.estimates import RunEstimate, statistics, statistics_in_pieces
from ...io.fsl.feat import link_data, write_fsf, write_registration
from ...io.fsl.vest import write_design_con, write_design_fts, write_design_mat
from ...io.stored.estimates import ALL_COLUMNS
from ...io.stored.records import write_document
from ...io.stored.results import Results
from ...io.stored.runs import Run
from ...methods.effective.regressor import feat_efficiency
from ...methods.effective.thresholds import critical_t
from ...model.contrasts import Contrast, contrast_weights
from ...model.design import Design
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


def _write_design(
    folder: Path, run: Run, design: Design, names: list[str], weights: Array, f_tests: Array
) -> list[int]:
    """Write the design files; returns their columns, which are all but the constant."""
    spiked = design.with_spikes()
    varying = np.flatnonzero(np.ptp(spiked.matrix, axis=0) > 0)
    matrix = (spiked.matrix - spiked.matrix.mean(axis=0))[:, varying]
    weights = np.pad(weights, ((0, 0), (0, len(spiked.names) - len(design.names))))[:, varying]
    defaults = ThresholdOptions()
    drift = np.array([spiked.names[i].startswith(("drift_", "cosine")) for i in varying])
    drift &= ~weights.any(axis=0)
    found = feat_efficiency(
        matrix[:, ~drift], weights[:, ~drift], defaults.autocorrelation, matrix[:, drift]
    )
    error = np.where(found.estimable, found.error, 0)
    required = critical_t(defaults, found.dof) * defaults.noise * found.height * error
    write_design_mat(folder / "design.mat", matrix)
    write_design_con(
        folder / "design.con", names, weights, PPheights=found.height, RequiredEffect=required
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
    columns = [spiked.names[i] for i in varying]
    write_fsf(
        folder / "design.fsf", settings, columns, dict(zip(names, weights, strict=True)), f_tests
    )
    return [int(i) for i in varying if i < len(design.names)]


def export_feat(run: Run, results: Results, folder: Path) -> Path:
    """Write `folder`. Contrasts have the same numbers in every run."""
    region, design = require_volumes(results), results.design.design
    if not results.estimates.has(ALL_COLUMNS):
        raise InputError("A .feat folder needs a fit with keep_coefficients=True.")
    fit = results.estimates.read(ALL_COLUMNS)
    scale = fsl_scale(results)
    shutil.rmtree(folder, ignore_errors=True)
    stats = folder / "stats"
    stats.mkdir(parents=True)
    contrasts, f_tests = _t_contrasts(run.contrasts)
    found = [contrast_weights(contrast, design) for contrast in contrasts]
    weights = np.vstack([np.zeros(len(design.names)) if each is None else each for each in found])

    def estimate(rows: Array) -> RunEstimate:
        return replace(fit, effect=fit.effect @ rows.T, unscaled=rows @ fit.unscaled @ rows.T)

    for number, row in enumerate(weights, 1):
        maps = statistics(estimate(row[None]).at()) if row.any() else MISSING
        write_fsl_t(stats, number, region, maps, scale, fit.dof)
    for number, members in enumerate(f_tests, 1):
        rows = weights[members]
        maps = MISSING
        if rows.any(axis=1).all():
            maps = statistics_in_pieces(estimate(rows).at, len(fit.model), len(rows), "F")[0]
        write_fsl_f(stats, number, region, maps, fit.dof, len(rows))
    columns = _write_design(folder, run, design, [c.name for c in contrasts], weights, f_tests)
    for number, column in enumerate(columns, 1):
        region.save(stats / f"pe{number}", scale * fit.effect[:, column])
    region.save(stats / "sigmasquareds", scale**2 * fit.variance)
    (stats / "dof").write_text(f"{fit.dof:.0f}\n")
    mean = results.values("mean")
    region.save(folder / "mask", 1.0)
    region.save(folder / "example_func", mean)
    region.save(folder / "mean_func", mean if scale == 1 else FSL_BASELINE)
    write_registration(folder / "reg", region, mean)
    link_data(folder, run.bold, run.experiment.tr)
    write_document(
        folder / "dmopt.json", "sidecar", {"optimistic": None}, results.summary.provenance()
    )
    return folder
