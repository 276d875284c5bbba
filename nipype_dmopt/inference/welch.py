"""The Wald test of a contrast across subjects, whose groups may have different variances.

The estimate e is that of least squares. Its covariance is V = ΣVₖ, with a term from each group's
own residual covariance. The statistic is T² = eᵀV⁻¹e. With one group that is Student's t², q times
F, or Hotelling's T². With several it is Welch's test, in Johansen's (1980) general form.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.special import fdtri, log_ndtr, ndtr, ndtri_exp

from ..arrays import Array, decompose, spread_evenly
from ..glm.tails import f_to_z
from .design import Hypothesis
from .sums import Block, SharedTerms, Symmetric

_BLOCK_WIDTH = 2048  # locations; with a few dozen flips, a block stays in the processor's cache
_POOLED_LOCATIONS = 5000  # far more than a ratio of variances needs
_FAR_TAIL = 1.96  # a z; nearer the centre, the other directions matter too
_LEAST_VARIANCE = 1e-9  # of a location's sum of squares; less is rounding


def quadratic_form(means: list[Array], matrix: Symmetric, least_pivot: float) -> Array:
    """mᵀS⁻¹m by Gaussian elimination, for every flip and location at once. Both are used up."""
    total = np.zeros_like(means[0])
    for a in range(len(means)):
        pivot = np.maximum(matrix[a, a], least_pivot)
        total += np.square(means[a]) / pivot
        for b in range(a + 1, len(means)):
            factor = matrix[a, b] / pivot
            means[b] -= factor * means[a]
            for c in range(b, len(means)):
                matrix[b, c] -= factor * matrix[a, c]
    return total


def welch_dof(shares: Array, group_dof: Array) -> Array:
    """The degrees of freedom of a Wald statistic on q rows: q(q + 2)/3A.

    `shares` are the Mₖ = V⁻¹Vₖ, as groups × locations × q × q, and `group_dof` the νₖ, as groups ×
    locations or × 1. A = ½·Σ (tr(Mₖ²) + tr(Mₖ)²)/νₖ (Johansen 1980, doi:10.1093/biomet/67.1.85).
    For one row, these are Satterthwaite's.
    """
    rank = shares.shape[2]
    traces = np.einsum("kvij,kvji->kv", shares, shares) + np.einsum("kvii->kv", shares) ** 2
    return rank * (rank + 2) / (1.5 * np.sum(traces / group_dof, axis=0))


def group_sds(values: Array, hypothesis: Hypothesis) -> Array:
    """Each group's residual SD relative to the others', in the typical location."""
    members = hypothesis.members
    sample = values[:, :, spread_evenly(values.shape[2], _POOLED_LOCATIONS)].astype(float)
    present = np.isfinite(sample[:, 0])
    filled = np.where(present[:, None], sample, np.nanmean(sample, axis=0))
    basis = decompose(hypothesis.matrix)[0]
    residuals = filled - np.tensordot(basis @ basis.T, filled, 1)
    dof = members @ (1 - np.sum(basis**2, axis=1))
    variances = members @ np.sum(residuals**2, axis=1) / dof[:, None]
    return np.sqrt(np.mean(variances / (variances.sum(axis=0) + 1e-30), axis=1) + 1e-6)


def under_null(values: Array, present: Array, columns: Array, sds: Array) -> Array:
    """What weighted least squares on `columns` leaves of `values`, for subjects with these `sds`.

    Unweighted, the fit would take up part of a small and noisy group's error, which no flip could
    then bring back.
    """
    if not columns.size:
        return values
    weights = present / sds[:, None] ** 2
    gram = np.tensordot(weights.T, columns[:, :, None] * columns[:, None], 1)
    crossed = np.tensordot(columns.T, weights[:, None] * values, 1)
    coefficients = np.linalg.inv(gram) @ crossed.transpose(2, 0, 1)
    return (values - np.tensordot(columns, coefficients.transpose(1, 2, 0), 1)) * present[:, None]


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
        return self.effects.shape[1]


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
        subjects, self._dimensions, self.count = values.shape
        self.rank = len(hypothesis.rows) * self._dimensions
        self._subjects, self.prior_dof = subjects, prior_dof * (self._dimensions > 1)
        summing = SharedTerms.of(hypothesis)
        self.residual_dof = subjects - summing.back.shape[1]
        columns = hypothesis.null_matrix if null_matrix is None else null_matrix
        sds = group_sds(values, hypothesis)[hypothesis.groups]

        self.is_tested = np.ones(self.count, bool)
        self._scales = np.ones(self.count)
        self._blocks: list[Block] = []
        is_complete = np.isfinite(values[:, 0].sum(axis=0))
        for kind in (is_complete, ~is_complete):
            starts = range(_BLOCK_WIDTH, int(kind.sum()), _BLOCK_WIDTH)
            for locations in np.split(np.flatnonzero(kind), starts):
                present = np.ones((subjects, 1))
                if kind is not is_complete and len(locations):
                    present = 1.0 * np.isfinite(values[:, 0, locations])
                    self.is_tested[locations] = usable = summing.can_test(present, self._dimensions)
                    locations, present = locations[usable], present[:, usable]
                if not len(locations):
                    continue
                filled = np.nan_to_num(values[:, :, locations].astype(float))
                residuals = self._scaled(
                    under_null(filled, present, columns, sds), filled, locations
                )
                rows = (
                    hypothesis.rows[:, :, locations]
                    if hypothesis.rows.ndim > 2
                    else hypothesis.rows
                )
                self._blocks.append(
                    Block(summing, rows, locations, residuals.astype(values.dtype), present)
                )

    def _scaled(self, residuals: Array, values: Array, locations: Array) -> Array:
        """To a sum of squares of 1, unless they are the rounding errors of equal `values`."""
        size, whole = (np.sqrt(np.einsum("ndv,ndv->v", part, part)) for part in (residuals, values))
        self._scales[locations] = scales = np.maximum(size, 1e-9 * whole + 1e-300)
        return residuals / scales

    def _shrunk(self, covariance: Symmetric, dof: Array) -> Symmetric:
        if not self.prior_dof:
            return covariance
        kept = dof / (dof + self.prior_dof)
        trace = sum(covariance[i, i] for i in range(self._dimensions))
        spherical = trace * ((1 - kept) / self._dimensions)
        return {
            (i, j): kept * entry + spherical if i == j else kept * entry
            for (i, j), entry in covariance.items()
        }

    def _parts(self, block: Block, signs: Array) -> tuple[list[Array], list[Symmetric]]:
        """The entries of e, and each group's Vₖ."""
        estimates, covariances = block.fit(signs)
        entries = list(product(range(len(estimates)), range(self._dimensions)))
        pairs = list(combinations_with_replacement(enumerate(entries), 2))
        parts = []
        for unscaled, covariance, dof in zip(block.unscaled, covariances, block.dof, strict=True):
            shrunk = self._shrunk(covariance, dof.astype(signs.dtype))
            unscaled = unscaled.astype(signs.dtype)
            parts.append({
                (a, b): unscaled[row, other] * shrunk[min(i, j), max(i, j)]
                for (a, (row, i)), (b, (other, j)) in pairs
            })  # fmt: skip
        return [estimates[entry] for entry in entries], parts

    def _root(self, block: Block, signs: Array) -> Array:
        effects, (covariance, *others) = self._parts(block, signs)
        for part, pair in product(others, covariance):
            covariance[pair] += part[pair]
        if self.rank == 1:
            root = effects[0] / np.sqrt(np.maximum(covariance[0, 0], _LEAST_VARIANCE))
        else:
            root = np.sqrt(quadratic_form(effects, covariance, _LEAST_VARIANCE))
        return root if block.dof.shape[1] == 1 else self._as_if_complete(root, block)

    def _as_if_complete(self, root: Array, block: Block) -> Array:
        """The T that is as rare with all subjects, or the edge of the brain would fill the tail.

        By Bartlett's χ² ≈ (ν − q/2)·ln(1 + T²/ν). The flips give the p values, so it may be rough.
        """
        dof, whole = block.dof.sum(axis=0).astype(root.dtype), self.residual_dof
        ratio = np.maximum(dof - self.rank / 2, 0.5) / max(whole - self.rank / 2, 0.5)
        return np.copysign(np.sqrt(whole * np.expm1(ratio * np.log1p(root**2 / dof))), root)

    def __call__(self, signs: Array) -> Array:
        """T (flips × locations), with each subject's values times its sign. One row's is signed."""
        statistics = np.zeros((len(signs), self.count), np.float32)
        for block in self._blocks:
            statistics[:, block.locations] = self._root(block, signs)
        return statistics

    def maps(self, kind: str = "") -> WelchMaps:
        """The unflipped data's t test, or F test where there are several rows or `kind` is F."""
        effects, wald = np.zeros((self.count, self.rank)), np.zeros(self.count)
        variance, shares, group_dof = np.zeros(self.count), [], []
        for block in self._blocks:
            entries, parts = self._parts(block, np.ones((1, self._subjects)))
            effect, matrices = np.vstack(entries).T.astype(float), _as_matrices(parts, self.rank)
            precision = np.linalg.inv(matrices.sum(axis=0))
            scales = self._scales[block.locations]
            effects[block.locations] = effect * scales[:, None]
            variance[block.locations] = scales**2 / precision[:, 0, 0]
            wald[block.locations] = np.einsum("vi,vij,vj->v", effect, precision, effect)
            shares.append(precision @ matrices)
            group_dof.append(np.broadcast_to(block.dof, matrices.shape[:2]))

        tested = np.concatenate([block.locations for block in self._blocks])
        f, z, dof = np.zeros((3, self.count))
        f[tested], z[tested], dof[tested] = self._tail(
            wald[tested], np.concatenate(shares, axis=1), np.hstack(group_dof).astype(float)
        )
        maps = {"F": f, "z": z}
        if self.rank == 1 and kind != "F":
            sign = np.sign(effects[:, 0])
            z = -sign * ndtri_exp(log_ndtr(-z) - np.log(2))  # t² is F, and has half of its tail
            maps = {"effect": effects[:, 0], "variance": variance, "t": sign * np.sqrt(f), "z": z}
        maps["p"] = np.where(self.is_tested, ndtr(-z), 1.0)
        return WelchMaps(maps, effects, dof, round(float(np.median(dof[tested])), 1))

    def _tail(self, wald: Array, shares: Array, group_dof: Array) -> tuple[Array, Array, Array]:
        """F, its z and its degrees of freedom.

        A small group whose variance comes out low by chance makes both the statistic and the
        degrees of freedom too large, and such locations fill the far tail of a map. So no
        location's A is taken to be less than the mean of all.

        With several rows, F's degrees of freedom are an average over directions, but the far tail
        is that of the worst: one group's t² on νₖ/mean(tr(Mₖ²)) degrees of freedom, plus q − 1 for
        the others. There, p is taken to be no less than that gives.
        """
        rank = self.rank
        if len(shares) == 1 and self._dimensions in (1, rank):  # the exact F, or Hotelling's
            dof = group_dof[0] - self._dimensions + 1
            f = wald / rank * dof / group_dof[0]
            return f, f_to_z(f, rank, dof), dof
        inverse_dof = 1 / welch_dof(shares, group_dof)
        dof = 1 / np.maximum(inverse_dof, inverse_dof.mean())
        f = wald / _johansen_divisor(rank, dof)
        z = f_to_z(f, rank, dof)
        if rank > 1 and len(shares) > 1:
            squares = np.einsum("kvij,kvji->kv", shares, shares) / self._dimensions
            weakest_dof = 1 / np.max(np.mean(squares / group_dof, axis=1))
            weakest_dof = max(weakest_dof - self._dimensions + 1, 1.0)
            by_one_group = f_to_z(np.maximum(wald - (rank - 1), 1), 1, weakest_dof)
            z = np.where(wald > rank, np.minimum(z, np.maximum(by_one_group, _FAR_TAIL)), z)
        return f, z, dof

    def critical(self, p: float, dof: float) -> float:
        """The |T| that has this p, for the `dof` of its `maps`."""
        f = fdtri(self.rank, dof, 1 - p)
        if len(self._blocks[0].dof) == 1 and self._dimensions in (1, self.rank):
            return float(np.sqrt(f * self.rank * (dof + self._dimensions - 1) / dof))
        return float(np.sqrt(f * _johansen_divisor(self.rank, np.array(dof))))


def _johansen_divisor(rank: int, dof: Array) -> Array:
    """What takes T² to F: q + 2A − 6A/(q + 2)."""
    a = rank * (rank + 2) / (3 * dof)
    return rank + 2 * a - 6 * a / (rank + 2)


def _as_matrices(parts: list[Symmetric], rank: int) -> Array:
    """The first flip's, as groups × locations × rank × rank. None is singular."""
    matrices = np.zeros((len(parts), parts[0][0, 0].shape[1], rank, rank))
    for group, part in enumerate(parts):
        for (a, b), entry in part.items():
            matrices[group, :, a, b] = matrices[group, :, b, a] = entry[0]
    diagonal = np.einsum("kvii->kvi", matrices)
    np.maximum(diagonal, 0, out=diagonal)
    diagonal += 1e-20
    return matrices
