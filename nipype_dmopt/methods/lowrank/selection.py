"""Choose the voxels whose responses differ, and fit the model that describes them.

"The paper" is Zhang et al. (2018); see "LowRankGLM" in docs/methods.md. Its model, in `model.py`,
has three penalties: λ (`roughness`) on the response shapes, τ (`spatial`) on differences between
neighbours, and μ on the difference between the two conditions. A voxel is selected where that is
not zero.

The *sparsity* is μ as a share of the least μ that selects nothing. The *path* is a series of fits
at falling sparsities. A `total` is the subjects' normal equations, summed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from ...arrays import Array
from ...glm.normal_equations import NormalEquations
from ...inference.neighbours import Neighbourhood
from ...model.splines import SplineBasis
from ...options.lowrank import LowRankOptions
from .amplitudes import NEVER
from .model import LowRankModel, State

_SPARSITIES = np.geomspace(0.95, 0.03, 16)  # along the path; each is about 0.8 of the last
_PATH_TOLERANCE = 1e-4  # looser than the fit's: the path needs only which differences are zero
_SPARSITY_MARGIN = 1e-3  # above the solver's error, so that a sparsity of 1 selects nothing

_GRID = (0.1, 1.0, 10.0)  # multiples of λ and τ that the paper's rule tries
_MOST_ROUGHNESS = 1e4  # the limit of --roughness
_MOST_SPATIAL = 1e3  # the limit of --spatial
# The paper's criteria for a selection.
_LEAST_SELECTED = 0.05  # of all voxels
_MOST_SELECTED = 0.5
_IN_ONE_CLUSTER = 0.8  # of the selected voxels


@dataclass(frozen=True)
class Selection:
    """The `selected` voxels, and the `state` of the `model` that describes them.

    `selected` is True or False for each voxel. `entry` is the highest sparsity on the path at which
    each voxel's difference is not zero, or 0 if there is none.

    `penalties` are those in use: `roughness`, `spatial` and `sparsity`, which is None if a test
    chose the voxels. `path` has a `_path_row` for each set of penalties that was tried. Under the
    paper's rule, each row has its `boundary_correlation` too.
    """

    model: LowRankModel
    state: State
    selected: Array
    entry: Array
    path: list[dict[str, Any]]
    penalties: dict[str, float | None]


def _along_path(model: LowRankModel, state: State) -> Iterator[tuple[float, State]]:
    """Each sparsity with its fit, under the state's shapes. Each fit starts from the last."""
    state, highest_mu = model.no_difference(state)
    for sparsity in _SPARSITIES:
        state = model.fit_amplitudes(state, sparsity * highest_mu, _PATH_TOLERANCE)
        yield float(sparsity), state


def _penalties(model: LowRankModel, sparsity: float | None) -> dict[str, float | None]:
    return {
        "roughness": model.options.roughness,
        "spatial": model.options.spatial,
        "sparsity": sparsity,
    }


def _path_row(
    model: LowRankModel, sparsity: float, selected: Array, graph: Neighbourhood
) -> dict[str, Any]:
    """A row of the table of the path: the penalties, and what they select."""
    n_selected = selected.sum()
    n_in_largest = np.sum(graph.clusters(selected) == 1)
    return {
        **_penalties(model, sparsity),
        "voxels": int(n_selected),
        "share_selected": float(selected.mean()),
        "largest_cluster_share": float(n_in_largest / max(n_selected, 1)),
    }


def _with_path(
    model: LowRankModel, state: State, selected: Array, graph: Neighbourhood, sparsity: float | None
) -> Selection:
    """The `selected` voxels as a `Selection`, with the path of μ under the state's shapes."""
    entry = np.zeros(len(selected))
    rows = []
    for path_sparsity, path_state in _along_path(model, state):
        differs = model.differs(path_state)
        entry = np.maximum(entry, np.where(differs, path_sparsity, 0.0))
        rows.append(_path_row(model, path_sparsity, differs, graph))
    return Selection(model, state, selected, entry, rows, _penalties(model, sparsity))


def boundary_correlation(selected: Array, total: NormalEquations, graph: Neighbourhood) -> float:
    """The mean correlation between selected voxels and their unselected neighbours.

    It is infinite where the selection has no border.
    """
    assert total.neighbours is not None and total.squares is not None
    first, second = graph.edges
    products = total.neighbours[graph.after >= 0]
    correlations = products / np.sqrt(total.squares[first] * total.squares[second])
    is_across = selected[first] != selected[second]
    if not is_across.any():
        return np.inf
    return float(correlations[is_across].mean())


def _meets_the_papers_criteria(row: dict[str, Any]) -> bool:
    is_sparse = _LEAST_SELECTED <= row["share_selected"] <= _MOST_SELECTED
    return is_sparse and row["largest_cluster_share"] > _IN_ONE_CLUSTER


def _by_the_papers_rule(
    build: Callable[[LowRankOptions], LowRankModel],
    total: NormalEquations,
    graph: Neighbourhood,
    options: LowRankOptions,
) -> Selection:
    """The selection that is least like its border, among those that meet the paper's criteria.

    Those have 5–50 % of the voxels, mostly in one cluster. If there is none, nothing is selected.
    """
    rows = []
    lowest_correlation = np.inf
    best = None
    for roughness_factor, spatial_factor in product(_GRID, _GRID):
        roughness = min(roughness_factor * options.roughness, _MOST_ROUGHNESS)
        spatial = min(spatial_factor * options.spatial, _MOST_SPATIAL)
        model = build(replace(options, roughness=roughness, spatial=spatial))
        for sparsity, state in _along_path(model, model.fit(0.0)):
            selected = model.differs(state)
            row = _path_row(model, sparsity, selected, graph)
            correlation = boundary_correlation(selected, total, graph)
            row["boundary_correlation"] = correlation
            rows.append(row)
            if _meets_the_papers_criteria(row) and correlation < lowest_correlation:
                lowest_correlation = correlation
                best = (model, state, selected, sparsity)

    if best is None:
        model = build(options)
        state = model.fit(NEVER)
        selected = np.zeros(total.cross.shape[1], bool)
        sparsity = 1.0
    else:
        model, state, selected, sparsity = best
    return replace(_with_path(model, state, selected, graph, sparsity), path=rows)


def select(
    total: NormalEquations,
    n_subjects: int,
    basis: SplineBasis,
    graph: Neighbourhood,
    options: LowRankOptions,
    significant: Array | None = None,
) -> Selection:
    """Select voxels as the options say, and fit the model to the `total` over subjects.

    Given the `significant` voxels, the difference is free there and zero elsewhere, so that the
    penalty does not shrink what is reported.
    """

    def build(options: LowRankOptions) -> LowRankModel:
        mean_gram = total.gram / n_subjects
        mean_cross = total.cross / n_subjects
        return LowRankModel(mean_gram, mean_cross, basis, graph, options)

    if options.selection == "paper":
        return _by_the_papers_rule(build, total, graph, options)
    model = build(options)
    if significant is not None:
        state = model.fit(np.where(significant, 0.0, NEVER))
        return _with_path(model, state, significant, graph, sparsity=None)
    unpenalised = model.fit(0.0)
    highest_mu = model.no_difference(unpenalised)[1]
    mu = options.sparsity * highest_mu * (1 + _SPARSITY_MARGIN)
    state = model.fit(mu, unpenalised)
    return _with_path(model, state, model.differs(state), graph, options.sparsity)
