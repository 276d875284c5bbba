"""The three questions about subjects' responses, each answered by sign flips.

Is the mean response zero? Do the groups' responses differ? Do they differ by more than a factor?

A *shape* is one of a few fixed curves, the canonical HRF first, of which a subject's response is a
mixture. Only the `shape` test means a response's form apart from its size. *Rows* are those of a
contrast. To *sphere* values is to mix their dimensions so that their typical covariance is
spherical.

`values` are subjects × dimensions × locations. The dimensions are the shapes' coefficients, for
each row in turn. `signs` are flips × subjects. See "Whole responses" in docs/methods.md.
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
from ...inference.sign_flips import FlipTest, flip_test
from ...inference.welch import Welch, group_sds, under_null
from ...model.library import TIMES, principal_curves
from ...options.lowrank import LowRankOptions
from ...progress import Progress
from .sphering import sphering

PRIOR_DOF = 5.0  # how many subjects the locations' pooled covariance counts for
_OFFSET = 10.0  # no normal deviate here lies so far below zero


def _no_effect(design: GroupDesign) -> Hypothesis:
    """The null hypothesis: that several groups have equal means, or one has a mean of zero."""
    if len(design.members) > 1:
        return design.equal_means
    return design.zero_mean


def _sphered(values: Array, hypothesis: Hypothesis) -> Array:
    """The `values`, sphered by their residuals under the null `hypothesis`, so no sign matters."""
    sds = group_sds(values, hypothesis)[hypothesis.groups]
    all_present = np.ones((len(values), 1))
    matrix = sphering(under_null(values, all_present, hypothesis.null_matrix, sds))
    return matrix @ values


def mean_statistic(values: Array, design: GroupDesign) -> Welch:
    """The test that the mean of the `values` is zero, or that it is alike in all groups."""
    hypothesis = _no_effect(design)
    return Welch(_sphered(values, hypothesis), hypothesis, prior_dof=PRIOR_DOF)


def _standardised_means(values: Array, design: GroupDesign) -> tuple[Array, Array]:
    """The groups' means over their typical standard errors, and those errors.

    The means are locations × groups × dimensions, and the errors are groups × 1.
    """
    sds = group_sds(values, design.equal_means)
    variances = np.einsum("k,kgg->g", sds**2, design.unscaled)
    errors = np.sqrt(variances)[:, None]
    return np.einsum("gn,ndv->vgd", design.means / errors, values), errors


def _slope_matrix(n_shapes: int) -> Array:
    """The matrix that takes the coefficients of a curve to those of its slope."""
    curves = principal_curves()(TIMES)[:, :n_shapes]
    return pinv(curves) @ np.gradient(curves, axis=0)


def _as_values(coefficients: Array) -> Array:
    """Subjects × dimensions × locations, from subjects × rows × shapes × locations."""
    return coefficients.reshape(len(coefficients), -1, coefficients.shape[-1])


def size_and_delay_statistics(coefficients: Array, design: GroupDesign) -> list[Welch]:
    """The tests that the groups have equal amounts of their common response, and of its slope.

    `coefficients` is subjects × rows × shapes × locations. The common response is the groups' means
    weighted by their precision, whose error is independent of that of their differences. So flips
    need not find it again.
    """
    _, n_rows, n_shapes, _ = coefficients.shape
    values = _as_values(coefficients)
    root = sphering(residuals(values, design.matrix))
    precision = root.T @ root
    means, errors = _standardised_means(values, design)
    common_response = np.sum(means / errors, axis=1).T  # dimensions × locations
    slope = np.kron(np.eye(n_rows), _slope_matrix(n_shapes)) @ common_response
    tests = []
    for direction in (common_response, slope):
        weights = (precision @ direction).astype(np.float32)
        amounts = np.einsum("dv,ndv->nv", weights, values)
        tests.append(Welch(amounts[:, None], design.equal_means))
    return tests


def shape_statistic(values: Array, design: GroupDesign) -> Welch:
    """The test that the groups' means are multiples of one vector, so their matrix M has rank 1.

    M's leading singular vectors give the common shape and the groups' factors. What is tested is
    the block of M that is orthogonal to both (Kleibergen and Paap 2006, J Econometrics 133:97).
    Errors in the two vectors reach that block only as their product, so flips need not find them
    again. Where neither group responds, the test is conservative.
    """
    values = sphering(residuals(values, design.matrix)) @ values
    means, errors = _standardised_means(values, design)
    factors, _, shapes = svd(means, full_matrices=True)
    other_shapes = shapes[:, 1:].astype(np.float32)
    departures = np.einsum("ved,ndv->nev", other_shapes, values)
    other_factors = factors[:, :, 1:] / errors  # locations × groups × contrast rows
    hypothesis = design.about_means(other_factors.T)
    return Welch(departures, hypothesis, prior_dof=PRIOR_DOF, null_matrix=design.covariates)


def _wilson_hilferty(chi_squared: Array, rank: int) -> Array:
    """The normal deviate of a χ² on `rank` dof, whose cube root is nearly normal."""
    variance = 2 / (9 * rank)
    mean = 1 - variance
    return (np.cbrt(chi_squared / rank) - mean) / variance**0.5


def as_normal(test: Welch, signs: Array) -> Array:
    """T (flips × locations) on the scale of a normal deviate, so that unlike tests can be compared.

    It is Bartlett's χ² = (ν − q/2)·ln(1 + T²/ν), for q tested numbers and ν degrees of freedom,
    and then Wilson and Hilferty's cube root. The flips give the p values, so a rough scale will do.
    """
    dof = test.residual_dof + test.prior_dof
    bartlett_factor = max(dof - test.rank / 2, 1.0)
    chi_squared = np.log1p(np.square(test(signs)) / dof) * bartlett_factor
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

    def highest(flips: Array) -> Array:
        return np.max([as_normal(test, flips) for test in statistics], axis=0)

    # `flip_test` takes what is negative for a second side. So the scale is moved above zero, or for
    # clusters is cut off there.
    def raised(flips: Array) -> Array:
        return highest(flips) + _OFFSET

    def cut_off(flips: Array) -> Array:
        return np.maximum(highest(flips), 0)

    if options.correction == "max":
        test = flip_test(raised, signs, StepDown(), threads, progress)
        p = np.minimum(test.p, test.corrected_p)
        return replace(test, statistic=test.statistic - _OFFSET, p=p)
    critical_chi_squared = chdtri(1, options.cluster_threshold)
    threshold = float(_wilson_hilferty(critical_chi_squared, 1))
    correction = correction_named(options.correction, neighbours, threshold)
    return flip_test(cut_off, signs, correction, threads, progress)


def questions(canonical: Array, coefficients: Array, design: GroupDesign) -> dict[str, list[Welch]]:
    """The statistics of each test, by its name. A test takes the highest of its statistics.

    `coefficients` is subjects × rows × shapes × locations. `canonical` has the same axes, and holds
    the effects under the canonical HRF alone.

    The `response` test takes the better of the shapes' coefficients and one amplitude. That is the
    canonical effect; but between groups, whose designs may bias it unequally, it is the size or the
    delay of their common response. The `canonical` test has the canonical effect alone. With
    several groups, the `shape` test asks whether their responses differ by more than a factor.
    """
    effects = _as_values(canonical)
    values = _as_values(coefficients)
    canonical_test = mean_statistic(effects, design)
    whole_test = mean_statistic(values, design)
    if len(design.members) == 1:
        return {"response": [canonical_test, whole_test], "canonical": [canonical_test]}
    return {
        "response": [*size_and_delay_statistics(coefficients, design), whole_test],
        "canonical": [canonical_test],
        "shape": [shape_statistic(values, design)],
    }
