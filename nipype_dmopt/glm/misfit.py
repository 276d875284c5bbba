"""Whether a fit's noise model accounts for its residuals, at the design's frequencies."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..arrays import Array, Table2D, project_out, spread_evenly
from ..model.design import Design
from .bands import edges_for, full_basis, leakage, misfit_directions, task_band, task_power
from .fit import Fit
from .least_squares import LeastSquares
from .noise import band_members, waves_of
from .spectral import sharing

_VOXELS = 500
_NEIGHBOURS = 7  # frequencies, since the design absorbs its own
_CLEAR = 3.5  # standard errors


def variance_ratio(data: Table2D, design: Design, fit: Fit) -> float:
    """The median voxel's residual power where the task has its own, over what its model predicts.

    It is 1 unless the two clearly differ. Above 1, standard errors are too small.
    """
    voxels, solve = spread_evenly(data.shape[1], _VOXELS), LeastSquares(data, design)
    basis, count = full_basis(solve.basis, design.kept), len(design.kept)
    band = task_band(design, basis)
    response, edges = misfit_directions(design, basis, band), edges_for(band, count)
    leaked, members = leakage(np.hstack([basis, response]), edges), band_members(edges, count)
    dof, task = leaked.sum(axis=1), uniform_filter1d(task_power(design), _NEIGHBOURS)
    weights: Array = members @ task / members.sum(axis=1) * (dof > 0.05)
    waves = project_out(waves_of(solve(voxels)[1], design.kept), response)
    predicted = fit.model[voxels].pick(fit.spectra @ leaked.T) * fit.variance[voxels, None]
    parts = predicted.mean(axis=0) * weights
    if not parts.any():
        return 1.0
    spread = 2 * np.sum(parts**2 / np.maximum(dof, 0.05)) / parts.sum() ** 2  # of one voxel's ratio
    ratio = np.median(weights @ members @ waves**2 / (predicted @ weights))
    ratio /= (1 - min(spread, 2) / 9) ** 3  # the median of a χ²
    alike = task @ sharing(waves / np.sqrt(fit.variance[voxels]))
    return float(ratio) if np.log(ratio + 1e-30) ** 2 > _CLEAR**2 * spread * alike else 1.0
