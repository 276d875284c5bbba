"""One subject's response to a contrast, as the coefficients of a few shapes.

All of a subject's runs are one linear model, in which each condition has all of `shapes()`. A
contrast's response is estimated in the leading few. Whatever should cancel in the contrast keeps
them all, because what it left over would be alike in subjects who share a design, and a group
test would find it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...arrays import Array, Table2D, column_blocks, decompose, in_threads, project_out
from ...decompositions import null_space, pinv, svd
from ...glm.flexible import design_around, shapes_for_noise
from ...glm.noise import NoiseModel
from ...model.contrasts import blind_spots
from ...model.design import Experiment
from ...model.events import convolve
from ...model.families import SIZE, double_gammas, half_cosines
from ...model.hrf import Response, canonical, time_grid
from ...options.first_level import NoiseOptions

SHAPES = 16  # with 10, a strong response of another family leaks into contrasts
_SPREAD = 2.0  # seconds; the SD of the double gammas' times to peak
_HALF_COSINES = 0.1  # their share; more would spoil how the leading shapes follow a delay
# The prior SD of a response that should cancel, in standard errors: a z of 20, times the root of
# 25 subjects, over whom a bias adds up.
_STRONGEST_Z = 100.0


@cache
def shapes() -> tuple[Response, Array]:
    """The canonical HRF, and the principal components of how other HRFs depart from it.

    Those are double gammas and half cosines. All shapes have one norm. Also returns how much of
    each shape such an HRF typically has.
    """
    families = double_gammas(_SPREAD), half_cosines()
    times = time_grid(families[0].start, families[0].stop)
    members, first = np.hstack([each(times) for each in families]), canonical()(times)
    shares = np.repeat([1 - _HALF_COSINES, _HALF_COSINES], SIZE) / SIZE
    members = members / np.linalg.norm(members, axis=0) * np.sqrt(shares)
    others, sizes, _ = svd(project_out(members, decompose(first)[0]))
    others = others * np.sign(others[np.abs(others).argmax(axis=0), np.arange(len(sizes))])
    curves = np.column_stack([first, others * np.linalg.norm(first)])[:, :SHAPES]
    return Response.from_samples(times, curves), np.append(1.0, sizes)[:SHAPES]


@dataclass(frozen=True)
class NormalEquations:
    """XᵀWX and XᵀWY (columns × locations) without drift and confounds.

    The columns are each condition's shapes in turn. Runs add.
    """

    gram: Array
    cross: Array

    @classmethod
    def of_run(
        cls,
        experiment: Experiment,
        names: list[str],
        data: Table2D,
        options: NoiseOptions,
        threads: int = 1,
    ) -> "NormalEquations":
        """Under the weighting W of `dmopt fit`. `data` is volumes × locations."""
        kept, regressors = experiment.kept, np.zeros((len(experiment.kept), len(names), SHAPES))
        for condition in experiment.conditions:
            columns = convolve(condition, shapes()[0], experiment.frame_times)
            regressors[:, names.index(condition.name)] = columns
        design = design_around(experiment, regressors[:, :, : shapes_for_noise(experiment)])
        weighting = NoiseModel(data, design, options).weighting
        nuisance = decompose(weighting.whiten(experiment.other_columns[kept]))[0]
        white = project_out(weighting.whiten(regressors[kept].reshape(kept.sum(), -1)), nuisance)
        filters = weighting.filters(white)[:, kept].astype(np.float32)
        cross = np.empty((len(filters), data.shape[1]), np.float32)

        def add(block: slice) -> None:
            values = data[:, block][kept]
            cross[:, block] = filters @ (values - values.mean(axis=0)).astype(np.float32)

        in_threads(add, column_blocks(*data.shape), threads)
        return cls(white.T @ white, cross)

    def can_estimate(self, rows: Array) -> bool:
        """Whether the canonical model can, for contrast `rows` (rows × conditions)."""
        return not blind_spots(self.gram[::SHAPES, ::SHAPES], rows).any()

    def estimators(self, rows: Array, count: int) -> Array:
        """What turns `cross` into the coefficients of each row's first `count` shapes.

        The tested columns are D = C⁺ ⊗ those shapes, and the nuisance is N = null(C) ⊗ all shapes.
        With G the `gram`, the estimator is (RᵀGD)⁻¹Rᵀ for R = D − N(Nᵀ(G + P)N)⁻¹NᵀGD. The ridge
        P is a wide prior on the nuisance. It spares the shapes that a design can hardly measure.
        """
        typical = _STRONGEST_Z * shapes()[1]
        ridge = np.outer(np.diag(self.gram)[::SHAPES], typical**-2).ravel()
        tested = np.kron(pinv(rows), np.eye(SHAPES, count))
        nuisance = np.kron(null_space(rows), np.eye(SHAPES))
        penalised = nuisance.T @ (self.gram + np.diag(ridge)) @ nuisance
        rest = tested - nuisance @ _solve(penalised, nuisance.T @ self.gram @ tested)
        return _solve(rest.T @ self.gram @ tested, rest.T)

    def response(self, rows: Array, count: int) -> Array:
        """Rows × `count` shapes × locations. With one shape, it is the canonical effect."""
        found = self.estimators(rows, count).astype(np.float32) @ self.cross
        return found.reshape(len(rows), count, -1)


def _solve(matrix: Array, right: Array) -> Array:
    """For a symmetric matrix that may be singular, whatever the units of its columns."""
    if not len(matrix):
        return right
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))[:, None]
    return pinv(matrix / scale / scale.T, 1e-12) @ (right / scale) / scale
