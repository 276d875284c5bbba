"""A subject's sufficient statistics: all that the low-rank model needs of the data."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Table2D, column_blocks
from ...glm.flexible import basis_regressors, noise_design
from ...glm.noise import NoiseModel
from ...glm.normal_equations import NormalEquations
from ...glm.residualize import Residualizer
from ...inference.neighbours import Neighbourhood
from ...model.design import Experiment
from ...model.splines import SplineBasis
from ...options.first_level import NoiseOptions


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
    """The first two `names` are the pair to compare. Neighbours' products need a `graph`."""
    regressors, count = basis_regressors(experiment, names, basis.response), data.shape[1]
    design = noise_design(experiment, regressors, basis)
    noise = NoiseOptions("arma11" if whiten else "ols", volume_weights)
    space = Residualizer.of(NoiseModel(data, design, noise), experiment.other_columns)
    flat = space(regressors.reshape(len(regressors), -1))
    cross, squares = np.empty((flat.shape[1], count), np.float32), np.empty(count)
    single, kept = flat.T.astype(np.float32), []
    for block in column_blocks(*data.shape):
        values = data[:, block]
        values = space(np.asarray(values - values[experiment.kept].mean(axis=0), np.float32))
        cross[:, block], squares[block] = single @ values, np.einsum("tv,tv->v", values, values)
        if graph:
            kept.append(values)
    neighbours = np.empty((0, count))
    if graph:
        rows = (np.concatenate(parts) for parts in zip(*kept, strict=True))
        neighbours = np.asarray(sum(row * row[graph.after].astype(float) for row in rows))
    return NormalEquations(flat.T @ flat, cross, squares, space.volumes, neighbours)
