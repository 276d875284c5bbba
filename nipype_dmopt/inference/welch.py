"""The Wald test of a contrast across subjects, whose groups may have different variances.

The estimate e is that of least squares. Its covariance is V = ΣVₖ, with a term from each group's
own residual covariance. The statistic is T² = eᵀV⁻¹e. With one group that is Student's t², q times
F, or Hotelling's T². With several it is Welch's test, in Johansen's (1980) general form.

A subject may have several values at a location, the *dimensions*, such as the changes between the
levels of a repeated measure. So e has q = rows of the contrast × dimensions entries; q is the
`rank`. A *flip* gives each subject a sign, for a permutation test, and `signs` is flips × subjects.
A `Symmetric` is a matrix's upper triangle, as a dict from (row, column) to flips × locations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.special import fdtri, log_ndtr, ndtr, ndtri_exp

from ..arrays import TINY_FLOAT32, TINY_FLOAT64, Array, consecutive_slices, decompose, spread_evenly
from ..glm.tails import f_to_z
from .design import Hypothesis
from .sums import Block, SharedTerms, Symmetric, row_products

_BLOCK_WIDTH = 2048  # locations; with a few dozen flips, a block stays in the processor's cache
_POOLED_LOCATIONS = 5000  # far more than a ratio of variances needs
_FAR_TAIL = 1.96  # a z; nearer the centre, the other directions matter too
_LEAST_VARIANCE = 1e-9  # of a location's sum of squares; less is rounding
_LEAST_RESIDUAL_LENGTH = 1e-9  # of the length of a location's values; less is rounding
_LEAST_GROUP_SHARE = 1e-6  # of the summed variances, so that no group's weight is infinite
_RIDGE = 1e-20  # keeps the covariance of equal values invertible, and changes no other
_LEAST_BARTLETT_FACTOR = 0.5  # keeps ν − q/2 positive where very few subjects are left


def quadratic_form(means: list[Array], matrix: Symmetric, least_pivot: float) -> Array:
    """mᵀS⁻¹m by Gaussian elimination, for every flip and location at once. Overwrites both.

    Each entry of the `means` m and of the `matrix` S is flips × locations.
    """
    size = len(means)
    total = np.zeros_like(means[0])
    for step in range(size):
        pivot = np.maximum(matrix[step, step], least_pivot)
        total += np.square(means[step]) / pivot
        for row in range(step + 1, size):
            factor = matrix[step, row] / pivot
            means[row] -= factor * means[step]
            for column in range(row, size):
                matrix[row, column] -= factor * matrix[step, column]
    return total


def _traces_of_squares(shares: Array) -> Array:
    """tr(M²) of each matrix M of groups × locations × q × q."""
    return np.einsum("kvij,kvji->kv", shares, shares)


def welch_dof(shares: Array, group_dof: Array) -> Array:
    """The degrees of freedom of a Wald statistic on q rows: q(q + 2)/3A.

    `shares` are the Mₖ = V⁻¹Vₖ, as groups × locations × q × q, and `group_dof` the νₖ, as groups ×
    locations or × 1. A = ½·Σ (tr(Mₖ²) + tr(Mₖ)²)/νₖ (Johansen 1980, doi:10.1093/biomet/67.1.85).
    For one row, these are Satterthwaite's.
    """
    rank = shares.shape[2]
    squared_traces = np.einsum("kvii->kv", shares) ** 2
    traces = _traces_of_squares(shares) + squared_traces
    twice_a = np.sum(traces / group_dof, axis=0)
    return rank * (rank + 2) / (1.5 * twice_a)


def group_sds(values: Array, hypothesis: Hypothesis) -> Array:
    """Each group's residual SD relative to the others', in the typical location.

    `values` are subjects × dimensions × locations. A missing one counts as its location's mean.
    """
    locations = spread_evenly(values.shape[2], _POOLED_LOCATIONS)
    sample = values[:, :, locations].astype(float)
    is_present = np.isfinite(sample[:, 0])
    filled = np.where(is_present[:, None], sample, np.nanmean(sample, axis=0))
    basis, _ = decompose(hypothesis.matrix)
    residuals = filled - np.tensordot(basis @ basis.T, filled, axes=1)

    members = hypothesis.members
    leverage = np.sum(basis**2, axis=1)
    dof = members @ (1 - leverage)
    squares = np.sum(residuals**2, axis=1)
    variances = members @ squares / dof[:, None]  # groups × locations
    shares = variances / (variances.sum(axis=0) + TINY_FLOAT32)
    return np.sqrt(np.mean(shares, axis=1) + _LEAST_GROUP_SHARE)


def under_null(values: Array, present: Array, columns: Array, sds: Array) -> Array:
    """What weighted least squares on `columns` leaves of `values`, for subjects with these `sds`.

    `values` are subjects × dimensions × locations, and `present` is subjects × locations, or × 1.
    Unweighted, the fit would take up part of a small and noisy group's error, which no flip could
    then bring back.
    """
    if not columns.size:
        return values
    weights = present / sds[:, None] ** 2
    gram = np.tensordot(weights.T, row_products(columns), axes=1)
    cross = np.tensordot(columns.T, weights[:, None] * values, axes=1)
    coefficients = np.linalg.inv(gram) @ cross.transpose(2, 0, 1)
    coefficients = coefficients.transpose(1, 2, 0)  # columns × dimensions × locations
    return (values - np.tensordot(columns, coefficients, axes=1)) * present[:, None]


@dataclass(frozen=True)
class WelchMaps:
    """A test's maps, by statistic. p is z's upper tail, and `effects` is locations × `rank`.

    `dof` is each location's. `typical_dof` is their median where the test could be made.
    """

    maps: dict[str, Array]
    effects: Array
    dof: Array
    typical_dof: float

    @property
    def rank(self) -> int:
        """How many effects are tested together."""
        return self.effects.shape[1]


@dataclass(frozen=True)
class _UnflippedFit:
    """The estimates of all locations, and what the test needs at the `tested` ones."""

    effects: Array  # locations × rank
    variance: Array  # locations; that of the effect, where there is one
    tested: Array  # the locations' indices
    wald: Array  # tested; T²
    shares: Array  # groups × tested × rank × rank; Mₖ = V⁻¹Vₖ
    group_dof: Array  # groups × tested


class Welch:
    """The test of a `hypothesis` about `values`: subjects × dimensions × locations, NaN if missing.

    What is flipped is each subject's residual under the null hypothesis (Freedman and Lane 1983;
    Winkler et al. 2014, NeuroImage 92:381). That asks for symmetric errors, and not for equal ones.
    A hypothesis whose rows differ by location needs its `null_matrix` given.

    With `prior_dof`, a group's covariance S on ν dof is first shrunk to
    (ν·S + prior·I·tr(S)/d)/(ν + prior), for d dimensions. That steadies it when subjects are few
    (after Tai and Speed 2006, Ann Stat 34:2387).

    `is_tested` is False where too few subjects are left. The statistic is 0 there.
    """

    def __init__(
        self,
        values: Array,
        hypothesis: Hypothesis,
        *,
        prior_dof: float = 0.0,
        null_matrix: Array | None = None,
    ) -> None:
        self._subjects, self._dimensions, self.count = values.shape  # `count` of locations
        self.rank = len(hypothesis.rows) * self._dimensions
        self.prior_dof = 0.0  # one dimension has no covariance to shrink
        if self._dimensions > 1:
            self.prior_dof = prior_dof
        terms = SharedTerms.of(hypothesis)
        self.residual_dof = self._subjects - terms.back.shape[1]
        if null_matrix is None:
            null_matrix = hypothesis.null_matrix
        sds = group_sds(values, hypothesis)[hypothesis.groups]

        self.is_tested = np.zeros(self.count, bool)
        self._scales = np.ones(self.count)
        self._blocks: list[Block] = []
        for locations, present in _testable_blocks(values, terms):
            filled = np.nan_to_num(values[:, :, locations].astype(float))
            residuals = under_null(filled, present, null_matrix, sds)
            scales = _residual_lengths(residuals, filled)
            residuals = residuals / scales
            rows = hypothesis.rows
            if rows.ndim > 2:
                rows = rows[:, :, locations]
            block = Block(terms, rows, locations, residuals.astype(values.dtype), present)
            self._blocks.append(block)
            self._scales[locations] = scales
            self.is_tested[locations] = True

    def _shrunk(self, covariance: Symmetric, dof: Array) -> Symmetric:
        """A group's `covariance` on `dof`, moved towards a sphere with the same trace."""
        if not self.prior_dof:
            return covariance
        data_share = dof / (dof + self.prior_dof)
        trace = sum(covariance[i, i] for i in range(self._dimensions))
        spherical = trace * ((1 - data_share) / self._dimensions)
        shrunk = {pair: data_share * entry for pair, entry in covariance.items()}
        for i in range(self._dimensions):
            shrunk[i, i] += spherical
        return shrunk

    def _estimates(self, block: Block, signs: Array) -> tuple[list[Array], list[Symmetric]]:
        """The entries of e, and each group's Vₖ. Each entry is flips × locations.

        e has an entry for each row of the contrast and each dimension. Vₖ is the Kronecker product
        of the group's `Block.unscaled` (between rows) and its covariance (between dimensions).
        """
        estimates, covariances = block.fit(signs)
        entries = list(product(range(len(estimates)), range(self._dimensions)))
        group_terms = []
        for unscaled, covariance, dof in zip(block.unscaled, covariances, block.dof, strict=True):
            between_rows = unscaled.astype(signs.dtype)
            between_dimensions = self._shrunk(covariance, dof.astype(signs.dtype))
            group_terms.append(_kronecker_product(between_rows, between_dimensions, entries))
        return [estimates[entry] for entry in entries], group_terms

    def _statistic(self, block: Block, signs: Array) -> Array:
        """T = √(eᵀV⁻¹e), as flips × the block's locations. With one row, it has the sign of e."""
        effects, group_terms = self._estimates(block, signs)
        covariance = group_terms[0]
        for group_term in group_terms[1:]:
            for pair in covariance:
                covariance[pair] += group_term[pair]
        if self.rank == 1:
            variance = np.maximum(covariance[0, 0], _LEAST_VARIANCE)
            statistic = effects[0] / np.sqrt(variance)
        else:
            statistic = np.sqrt(quadratic_form(effects, covariance, _LEAST_VARIANCE))
        if block.is_complete:
            return statistic
        return self._as_if_complete(statistic, block)

    def _as_if_complete(self, statistic: Array, block: Block) -> Array:
        """The T that is as rare with all subjects, or the edge of the brain would fill the tail.

        By Bartlett's χ² ≈ (ν − q/2)·ln(1 + T²/ν). The flips give the p values, so it may be rough.
        """
        dof = block.dof.sum(axis=0).astype(statistic.dtype)
        complete_dof = self.residual_dof
        factor = np.maximum(dof - self.rank / 2, _LEAST_BARTLETT_FACTOR)
        complete_factor = max(complete_dof - self.rank / 2, _LEAST_BARTLETT_FACTOR)
        log_term = factor / complete_factor * np.log1p(statistic**2 / dof)
        size = np.sqrt(complete_dof * np.expm1(log_term))
        return np.copysign(size, statistic)

    def __call__(self, signs: Array) -> Array:
        """T (flips × locations), with each subject's values times its sign. One row's is signed."""
        statistics = np.zeros((len(signs), self.count), np.float32)
        for block in self._blocks:
            statistics[:, block.locations] = self._statistic(block, signs)
        return statistics

    def _unflipped(self) -> _UnflippedFit:
        """The fit of the data as they are, in float64 and in their own unit."""
        effects = np.zeros((self.count, self.rank))
        variance = np.zeros(self.count)
        wald = []
        shares = []
        group_dof = []
        no_flip = np.ones((1, self._subjects))
        for block in self._blocks:
            entries, group_terms = self._estimates(block, no_flip)
            effect = np.vstack(entries).T.astype(float)
            matrices = _as_matrices(group_terms, self.rank)
            precision = np.linalg.inv(matrices.sum(axis=0))
            scales = self._scales[block.locations]
            effects[block.locations] = effect * scales[:, None]
            variance[block.locations] = scales**2 / precision[:, 0, 0]
            wald.append(np.einsum("vi,vij,vj->v", effect, precision, effect))
            shares.append(precision @ matrices)
            group_dof.append(np.broadcast_to(block.dof, matrices.shape[:2]))
        return _UnflippedFit(
            effects=effects,
            variance=variance,
            tested=np.concatenate([block.locations for block in self._blocks]),
            wald=np.concatenate(wald),
            shares=np.concatenate(shares, axis=1),
            group_dof=np.hstack(group_dof).astype(float),
        )

    def maps(self, kind: str = "") -> WelchMaps:
        """The unflipped data's t test, or F test where there are several rows or `kind` is F."""
        fit = self._unflipped()
        tested = fit.tested
        f, z, dof = np.zeros((3, self.count))
        f[tested], z[tested], dof[tested] = self._tail(fit)
        if self.rank > 1 or kind == "F":
            maps = {"F": f, "z": z}
        else:
            effect = fit.effects[:, 0]
            sign = np.sign(effect)
            log_tail = log_ndtr(-z) - np.log(2)  # t² is F, and has half of its tail
            z = -sign * ndtri_exp(log_tail)
            t = sign * np.sqrt(f)
            maps = {"effect": effect, "variance": fit.variance, "t": t, "z": z}
        maps["p"] = np.where(self.is_tested, ndtr(-z), 1.0)
        typical_dof = round(float(np.median(dof[tested])), 1)
        return WelchMaps(maps, fit.effects, dof, typical_dof)

    @property
    def _is_exact(self) -> bool:
        """Whether the test is the usual F test or Hotelling's, whose distributions are known."""
        n_groups = len(self._blocks[0].dof)
        return n_groups == 1 and self._dimensions in (1, self.rank)

    def _tail(self, fit: _UnflippedFit) -> tuple[Array, Array, Array]:
        """F, its z and its degrees of freedom, at each tested location of a `fit`.

        A small group whose variance comes out low by chance makes both the statistic and the
        degrees of freedom too large, and such locations fill the far tail of a map. So no
        location's A is taken to be less than the mean of all.

        With several rows, F's degrees of freedom are an average over directions, but the far tail
        is that of the worst: one group's t² on νₖ/mean(tr(Mₖ²)) degrees of freedom, plus q − 1 for
        the others. There, p is taken to be no less than that gives.
        """
        rank = self.rank
        wald = fit.wald
        if self._is_exact:
            residual_dof = fit.group_dof[0]
            dof = residual_dof - self._dimensions + 1
            f = wald / rank * dof / residual_dof
            return f, f_to_z(f, rank, dof), dof

        inverse_dof = 1 / welch_dof(fit.shares, fit.group_dof)  # in proportion to A
        dof = 1 / np.maximum(inverse_dof, inverse_dof.mean())
        f = wald / _johansen_divisor(rank, dof)
        z = f_to_z(f, rank, dof)
        if rank > 1 and len(fit.shares) > 1:
            squares = _traces_of_squares(fit.shares) / self._dimensions
            weakest_dof = 1 / np.max(np.mean(squares / fit.group_dof, axis=1))
            weakest_dof = max(weakest_dof - self._dimensions + 1, 1.0)
            t_squared = np.maximum(wald - (rank - 1), 1)
            worst_z = f_to_z(t_squared, 1, weakest_dof)
            capped_z = np.minimum(z, np.maximum(worst_z, _FAR_TAIL))
            z = np.where(wald > rank, capped_z, z)
        return f, z, dof

    def critical(self, p: float, dof: float) -> float:
        """The |T| that has this two-sided p, for the `dof` of its `maps`."""
        f = fdtri(self.rank, dof, 1 - p)
        if self._is_exact:
            wald = f * self.rank * (dof + self._dimensions - 1) / dof
        else:
            wald = f * _johansen_divisor(self.rank, np.array(dof))
        return float(np.sqrt(wald))


def _testable_blocks(values: Array, terms: SharedTerms) -> Iterator[tuple[Array, Array]]:
    """Blocks of the locations that can be tested, each with `present` as `Block` takes it.

    Those that have all subjects are kept apart, since they share one set of matrices.
    """
    subjects, dimensions, _ = values.shape
    is_complete = np.isfinite(values[:, 0].sum(axis=0))
    complete = np.flatnonzero(is_complete)
    for block in consecutive_slices(len(complete), _BLOCK_WIDTH):
        yield complete[block], np.ones((subjects, 1))

    incomplete = np.flatnonzero(~is_complete)
    for block in consecutive_slices(len(incomplete), _BLOCK_WIDTH):
        locations = incomplete[block]
        present = np.isfinite(values[:, 0, locations]).astype(float)
        is_testable = terms.can_test(present, dimensions)
        if is_testable.any():
            yield locations[is_testable], present[:, is_testable]


def _residual_lengths(residuals: Array, values: Array) -> Array:
    """The divisor that takes each location's `residuals` to a sum of squares of 1.

    It is larger where they are only the rounding errors of equal `values`, which so stay small.
    """
    residual_lengths = np.sqrt(np.einsum("ndv,ndv->v", residuals, residuals))
    value_lengths = np.sqrt(np.einsum("ndv,ndv->v", values, values))
    return np.maximum(residual_lengths, _LEAST_RESIDUAL_LENGTH * value_lengths + TINY_FLOAT64)


def _kronecker_product(
    between_rows: Array, between_dimensions: Symmetric, entries: list[tuple[int, int]]
) -> Symmetric:
    """The covariance of some `entries`, each of which is a contrast's row and a dimension."""
    covariance = {}
    for first, second in combinations_with_replacement(range(len(entries)), 2):
        first_row, i = entries[first]
        second_row, j = entries[second]
        of_dimensions = between_dimensions[min(i, j), max(i, j)]
        covariance[first, second] = between_rows[first_row, second_row] * of_dimensions
    return covariance


def _johansen_divisor(rank: int, dof: Array) -> Array:
    """What takes T² to F: q + 2A − 6A/(q + 2), for the `rank` q and `dof` = q(q + 2)/3A."""
    a = rank * (rank + 2) / (3 * dof)
    return rank + 2 * a - 6 * a / (rank + 2)


def _as_matrices(group_terms: list[Symmetric], rank: int) -> Array:
    """The first flip's Vₖ, as groups × locations × rank × rank. None is singular."""
    n_locations = group_terms[0][0, 0].shape[1]
    matrices = np.zeros((len(group_terms), n_locations, rank, rank))
    for group, group_term in enumerate(group_terms):
        for (row, column), entry in group_term.items():
            matrices[group, :, row, column] = entry[0]
            matrices[group, :, column, row] = entry[0]
    diagonal = np.einsum("kvii->kvi", matrices)  # a view, so it changes the matrices
    np.maximum(diagonal, 0, out=diagonal)
    diagonal += _RIDGE
    return matrices
