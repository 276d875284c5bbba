"""A subject's sufficient statistics: all that the low-rank model needs of the data."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Table2D, column_blocks
from ...glm.flexible import basis_regressors, noise_design
from ...glm.noise import NoiseModel
from ...glm.normal_equations import NormalEquations
from ...glm.residualize import Residualizer
from ...inference.neighbours import Neighbourhood
from ...model.design import Experiment
from ...model.splines import SplineBasis
from ...options.first_level import NoiseOptions


def _neighbour_products(blocks: list[Array], graph: Neighbourhood) -> Array:
    """Each voxel's product with the next along each axis (axes × voxels), summed over time.

    `blocks` are the data, as volumes × some voxels. They are joined a volume at a time, so that
    they are never held twice.
    """
    volumes = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    products = (volume * volume[graph.after].astype(float) for volume in volumes)
    return np.asarray(sum(products))


def run_statistics(
    experiment: Experiment,
    names: Sequence[str],
    basis: SplineBasis,
    data: Table2D,
    graph: Neighbourhood | None = None,
    volume_weights: str | None = None,
    *,
    whiten: bool = True,
) -> NormalEquations:
    """A run's `data` (volumes × voxels) as normal equations in the splines of the `basis`.

    The result has XᵀX, XᵀY and each voxel's yᵀy, where X has each condition's splines in turn.

    Drift and confounds are projected out, after one whitening for all voxels. The first two `names`
    are the pair to compare. Neighbours' products need a `graph`.
    """
    regressors = basis_regressors(experiment, names, basis.response)
    design = noise_design(experiment, regressors, basis)
    options = NoiseOptions("arma11" if whiten else "ols", volume_weights)
    residualizer = Residualizer.of(NoiseModel(data, design, options), experiment.other_columns)
    columns = residualizer(regressors.reshape(len(regressors), -1))
    filters = columns.T.astype(np.float32)

    n_voxels = data.shape[1]
    cross = np.empty((len(filters), n_voxels), np.float32)
    squares = np.empty(n_voxels)
    blocks = []
    for block in column_blocks(*data.shape):
        values = data[:, block]
        means = values[experiment.kept].mean(axis=0)  # float32 would lose digits to the baseline
        values = residualizer(np.asarray(values - means, np.float32))
        cross[:, block] = filters @ values
        squares[block] = np.einsum("tv,tv->v", values, values)
        if graph:
            blocks.append(values)
    neighbours = np.empty((0, n_voxels))
    if graph:
        neighbours = _neighbour_products(blocks, graph)
    return NormalEquations(columns.T @ columns, cross, squares, residualizer.volumes, neighbours)
