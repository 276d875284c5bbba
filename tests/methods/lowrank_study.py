"""A few voxels with three conditions, for the low-rank model."""

import numpy as np

from nipype_dmopt.glm.normal_equations import NormalEquations
from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.model.events import Condition, convolve_all
from nipype_dmopt.model.splines import SplineBasis

BASIS = SplineBasis.over(-3.0, 22.0, 2.7)
# A slice of 4 × 3 voxels that lacks one.
GRAPH = Neighbourhood.of((4, 3, 1), np.delete(np.arange(12), 6))
VOXELS = 11
EDGES = list(zip(*GRAPH.edges, strict=True))


def spline_design(rng, n_conditions=3, volumes=97, basis=BASIS):
    """Each condition's splines in turn, for unequal numbers of trials: volumes × columns."""
    times = 1.9 * np.arange(volumes)
    conditions = []
    for index in range(n_conditions):
        conditions.append(Condition.of("", rng.uniform(0, times[-1], 9 + 4 * index), 1.3))
    return convolve_all(conditions, basis.response, times).reshape(volumes, -1)


def simulated(rng, design, delay=0.0):
    """Data in which the first condition is higher and later than the second, in four voxels."""
    usual, later, earlier = BASIS.canonical(delay + np.array([0.0, 1.6, -1.2])).T
    sizes = np.linspace(4, 9, VOXELS)
    differs = np.array([1.0, 0.7, 0, 0, 1.3, 0, 0, 0, 0, 0, 0.9])
    first = np.outer(usual, sizes) + np.outer(9 * later - 4 * usual, differs)
    responses = np.vstack([first, np.outer(usual, sizes), np.outer(earlier, sizes[::-1])])
    return design @ responses + 0.6 * rng.normal(size=(len(design), VOXELS))


def equations_of(design, data, dof=90, graph=GRAPH):
    squares = np.sum(data**2, axis=0)
    neighbours = np.einsum("tv,tav->av", data, data[:, graph.after])
    return NormalEquations(design.T @ design, design.T @ data, squares, dof, neighbours)
