"""The three questions about subjects' responses, each answered by sign flips.

Is the mean response zero? Do the groups' responses differ? Do they differ by more than a factor?
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ...arrays import Array
from ...decompositions import pinv, svd
from ...inference.corrections import StepDown, correction_named
from ...inference.design import GroupDesign, Hypothesis, residuals
from ...inference.neighbours import Neighbourhood
from ...inference.sign_flips import FlipTest, Progress, flip_test
from ...inference.welch import Welch, group_sds, under_null
from ...model.library import TIMES, principal_curves
from ...options.lowrank import LowRankOptions
from .sphering import sphering

PRIOR_DOF = 5.0  # how many subjects the locations' pooled covariance counts for
_LOWEST = 10.0  # no normal deviate here lies so far below zero


def _no_effect(design: GroupDesign) -> Hypothesis:
    return design.equal_means if len(design.members) > 1 else design.zero_mean


def _sphered(values: Array, hypothesis: Hypothesis) -> Array:
    """By a matrix that comes from the residuals under the null hypothesis, so no sign matters."""
    sds = group_sds(values, hypothesis)[hypothesis.groups]
    everyone = np.ones((len(values), 1))
    return sphering(under_null(values, everyone, hypothesis.null_matrix, sds)) @ values


def mean_statistic(values: Array, design: GroupDesign) -> Welch:
    """That the mean of `values` (subjects × dimensions × locations) is zero, or alike in groups."""
    hypothesis = _no_effect(design)
    return Welch(_sphered(values, hypothesis), hypothesis, prior_dof=PRIOR_DOF)


def _standardised_means(values: Array, design: GroupDesign) -> tuple[Array, Array]:
    """The groups' means (locations × groups × dimensions) over their typical errors, and those."""
    sds = group_sds(values, design.equal_means)
    errors = np.sqrt(np.einsum("k,kgg->g", sds**2, design.unscaled))[:, None]
    return np.einsum("gn,ndv->vgd", design.means / errors, values), errors


def _slopes(shapes: int) -> Array:
    """The matrix that takes the coefficients of a curve to those of its slope."""
    curves = principal_curves()(TIMES)[:, :shapes]
    return pinv(curves) @ np.gradient(curves, axis=0)


def size_and_delay_statistics(coefficients: Array, design: GroupDesign) -> list[Welch]:
    """That the groups have equal amounts of their common response, and of its slope.

    `coefficients` is subjects × rows × shapes × locations. The common response is the groups' means
    weighted by their precision, whose error is independent of that of their differences. So flips
    need not find it again.
    """
    subjects, rows, shapes, count = coefficients.shape
    values = coefficients.reshape(subjects, -1, count)
    root = sphering(residuals(values, design.matrix))
    means, errors = _standardised_means(values, design)
    common = np.sum(means / errors, axis=1).T
    tests = []
    for direction in (common, np.kron(np.eye(rows), _slopes(shapes)) @ common):
        weights = (root.T @ root @ direction).astype(np.float32)
        tests.append(Welch(np.einsum("dv,ndv->nv", weights, values)[:, None], design.equal_means))
    return tests


def shape_statistic(values: Array, design: GroupDesign) -> Welch:
    """That the groups' means are multiples of one vector, so that their matrix M has rank 1.

    M's leading singular vectors give the common shape and the groups' factors. What is tested is
    the block of M that is orthogonal to both (Kleibergen and Paap 2006, J Econometrics 133:97).
    Errors in the two vectors reach that block only as their product, so flips need not find them
    again. Where neither group responds, the test is conservative.
    """
    values = sphering(residuals(values, design.matrix)) @ values
    means, errors = _standardised_means(values, design)
    factors, _, shapes = svd(means, full_matrices=True)
    departures = np.einsum("ved,ndv->nev", shapes[:, 1:].astype(np.float32), values)
    hypothesis = design.about_means(np.transpose(factors[:, :, 1:] / errors))
    return Welch(departures, hypothesis, prior_dof=PRIOR_DOF, null_matrix=design.covariates)


def _wilson_hilferty(chi_squared: Array, rank: int) -> Array:
    variance = 2 / (9 * rank)
    return (np.cbrt(chi_squared / rank) - (1 - variance)) / variance**0.5


def as_normal(test: Welch, signs: Array) -> Array:
    """T on the scale of a normal deviate, so that tests of unlike size can be compared.

    It is Bartlett's χ², and then Wilson and Hilferty's cube root. The flips give the p values, so
    this need only be rough.
    """
    dof = test.residual_dof + test.prior_dof
    chi_squared = np.log1p(np.square(test(signs)) / dof) * max(dof - test.rank / 2, 1.0)
    return _wilson_hilferty(chi_squared, test.rank)


def whole_response_test(
    statistics: Sequence[Welch],
    signs: Array,
    options: LowRankOptions | None = None,
    neighbours: Neighbourhood | None = None,
    threads: int = 1,
    progress: Progress | None = None,
) -> FlipTest:
    """Test the highest of the `statistics`, so that the flips allow for choosing among them."""
    options = options or LowRankOptions()

    def highest(batch: Array) -> Array:
        return np.max([as_normal(test, batch) for test in statistics], axis=0)

    if options.correction == "max":
        # The engine takes what is negative for a second side, so the scale is moved above zero.
        test = flip_test(
            lambda batch: highest(batch) + _LOWEST, signs, StepDown(), threads, progress
        )
        return replace(
            test, statistic=test.statistic - _LOWEST, p=np.minimum(test.p, test.corrected_p)
        )
    threshold = float(_wilson_hilferty(chdtri(1, options.cluster_threshold), 1))
    correction = correction_named(options.correction, neighbours, threshold)
    return flip_test(
        lambda batch: np.maximum(highest(batch), 0), signs, correction, threads, progress
    )


def questions(canonical: Array, coefficients: Array, design: GroupDesign) -> dict[str, list[Welch]]:
    """The statistics of each test, from subjects × rows × shapes × locations.

    The `response` test takes the better of the shapes' coefficients and one amplitude. That is the
    canonical effect; but between groups, whose designs may bias it unequally, it is the size or
    the delay of their common response.
    """
    effects, vectors = (v.reshape(len(v), -1, v.shape[-1]) for v in (canonical, coefficients))
    usual, whole = mean_statistic(effects, design), mean_statistic(vectors, design)
    if len(design.members) == 1:
        return {"response": [usual, whole], "canonical": [usual]}
    return {
        "response": [*size_and_delay_statistics(coefficients, design), whole],
        "canonical": [usual],
        "shape": [shape_statistic(vectors, design)],
    }
