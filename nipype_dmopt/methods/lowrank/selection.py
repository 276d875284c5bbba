"""Choose the voxels whose responses differ, and fit the model that describes them."""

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

SHARES = np.geomspace(0.95, 0.03, 16)  # μ along the path, over the μ that selects nothing
_PATH_TOLERANCE = 1e-4  # looser than the fit's: the path needs only which differences are zero
_GRID = (0.1, 1.0, 10.0)  # multiples of λ and τ that the paper's rule tries


@dataclass(frozen=True)
class Selection:
    """`entry` is the highest share of μ at which each voxel's difference is not zero."""

    model: LowRankModel
    state: State
    selected: Array
    entry: Array
    path: list[dict[str, Any]]
    penalties: dict[str, float | None]


def _path(model: LowRankModel, state: State) -> Iterator[tuple[float, State]]:
    state, highest = model.no_difference(state)
    for share in SHARES:
        state = model.fit_amplitudes(state, share * highest, _PATH_TOLERANCE)
        yield float(share), state


def _row(
    model: LowRankModel, share: float, selected: Array, graph: Neighbourhood
) -> dict[str, Any]:
    return {
        "roughness": model.options.roughness,
        "spatial": model.options.spatial,
        "sparsity": share,
        "voxels": int(selected.sum()),
        "share_selected": float(selected.mean()),
        "largest_cluster_share": float(
            np.sum(graph.clusters(selected) == 1) / max(selected.sum(), 1)
        ),
    }


def _described(
    model: LowRankModel, state: State, selected: Array, graph: Neighbourhood, share: float | None
) -> Selection:
    entry, rows = np.zeros(len(selected)), []
    for each, fitted in _path(model, state):
        entry = np.maximum(entry, each * model.differs(fitted))
        rows.append(_row(model, each, model.differs(fitted), graph))
    penalties = {
        "roughness": model.options.roughness,
        "spatial": model.options.spatial,
        "sparsity": share,
    }
    return Selection(model, state, selected, entry, rows, penalties)


def boundary_correlation(selected: Array, total: NormalEquations, graph: Neighbourhood) -> float:
    """The mean correlation between selected voxels and their unselected neighbours."""
    assert total.neighbours is not None and total.squares is not None
    first, second = graph.edges
    correlation = total.neighbours[graph.after >= 0] / np.sqrt(
        total.squares[first] * total.squares[second]
    )
    across = selected[first] != selected[second]
    return float(correlation[across].mean()) if across.any() else np.inf


def _by_paper(
    build: Callable[[LowRankOptions], LowRankModel],
    total: NormalEquations,
    graph: Neighbourhood,
    options: LowRankOptions,
) -> Selection:
    """Of fits that select 5–50 % of voxels, mostly in one cluster, the least like its border."""
    rows, lowest, best = [], np.inf, None
    for rough, spatial in product(_GRID, _GRID):
        model = build(
            replace(
                options,
                roughness=min(rough * options.roughness, 1e4),
                spatial=min(spatial * options.spatial, 1e3),
            )
        )
        for share, state in _path(model, model.fit(0.0)):
            selected = model.differs(state)
            row = _row(model, share, selected, graph)
            row["boundary_correlation"] = correlation = boundary_correlation(selected, total, graph)
            rows.append(row)
            if (
                0.05 <= row["share_selected"] <= 0.5
                and row["largest_cluster_share"] > 0.8
                and correlation < lowest
            ):
                lowest, best = correlation, (model, state, selected, graph, share)
    if best is None:
        model = build(options)
        best = (model, model.fit(NEVER), np.zeros(total.cross.shape[1], bool), graph, 1.0)
    return replace(_described(*best), path=rows)


def select(
    total: NormalEquations,
    subjects: int,
    basis: SplineBasis,
    graph: Neighbourhood,
    options: LowRankOptions,
    significant: Array | None = None,
) -> Selection:
    """`total` is the sum over subjects. Given the `significant` voxels, the difference is free
    there and zero elsewhere, so that the penalty does not shrink what is reported.
    """

    def build(options: LowRankOptions) -> LowRankModel:
        return LowRankModel(total.gram / subjects, total.cross / subjects, basis, graph, options)

    if options.selection == "paper":
        return _by_paper(build, total, graph, options)
    model = build(options)
    if significant is not None:
        return _described(
            model, model.fit(np.where(significant, 0.0, NEVER)), significant, graph, None
        )
    free = model.fit(0.0)
    state = model.fit(options.sparsity * model.no_difference(free)[1] * (1 + 1e-3), free)
    return _described(model, state, model.differs(state), graph, options.sparsity)
