"""Fit one design to several inputs' effects, and write a test's maps with their thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array, decompose, independent_columns
from ...glm.estimates import Estimate, fixed_effects, statistics
from ...glm.false_discovery import fdr_survivors
from ...inference.corrections import correction_named
from ...inference.design import Hypothesis
from ...inference.neighbours import Neighbourhood
from ...inference.sign_flips import Progress, check_enough, flip_test, sign_flips
from ...inference.welch import Welch
from ...io.images.spaces import MaskedSpace
from ...io.stored.results import Writer, map_stem
from ...io.stored.summaries import GroupContrast
from ...measures.cluster_table import family_wise_stem
from ...measures.neighbours import neighbours_for
from ...options.group import CorrectionOptions


@dataclass(frozen=True)
class GroupTest:
    """`maps` are by statistic; `rank` is the number of the contrast's independent rows.

    `effects` is locations × rank. `corrected_p` is there where permutations were made.
    """

    kind: str
    maps: dict[str, Array]
    dof: float
    rank: int = 1
    effects: Array = field(default_factory=lambda: np.empty(0))
    corrected_p: Array | None = None

    @classmethod
    def of(cls, estimate: Estimate, kind: str) -> "GroupTest":
        maps, rank = statistics(estimate, kind), estimate.effect.shape[1]
        return cls(kind, maps, estimate.dof, rank, estimate.effect)


@dataclass(frozen=True)
class CorrectionPlan:
    """How a region's tests are corrected."""

    options: CorrectionOptions
    neighbours: Neighbourhood | None = None
    threads: int = 1
    progress: Progress | None = None

    @classmethod
    def of(
        cls, options: CorrectionOptions, masked_space: MaskedSpace, threads: int = 1
    ) -> "CorrectionPlan":
        return cls(options, neighbours_for(options.correction, masked_space), threads)

    def flips(self, subjects: int) -> int | None:
        """How many are made."""
        by_flips = self.options.correction != "fdr"
        return min(self.options.permutations, 2 ** (subjects - 1)) if by_flips else None

    def corrected_p(self, test: Welch, dof: float, owners: Array) -> Array | None:
        """`owners` numbers the subject of each of the design's rows, which are flipped together."""
        options, subjects = self.options, int(owners.max()) + 1
        if options.correction == "fdr":
            return None
        check_enough(subjects, options.fwe_alpha, options.permutations, "Use --correction fdr.")
        signs = sign_flips(subjects, options.permutations, options.seed)[:, owners]
        threshold = test.critical(options.cluster_threshold, dof)
        correction = correction_named(options.correction, self.neighbours, threshold)
        return flip_test(test, signs, correction, self.threads, self.progress).corrected_p


def across_subjects(
    effects: Array,
    hypothesis: Hypothesis,
    kind: str = "",
    correcting: CorrectionPlan | None = None,
    owners: Array | None = None,
) -> GroupTest:
    """Least squares on `effects`: rows × dimensions × locations, NaN where a subject has none.

    It is a t test, unless there are several rows or `kind` is F. Where the degrees of freedom
    differ between locations, they are one more map, and `dof` is their median.
    """
    test = Welch(effects, hypothesis)
    fitted = test.maps(kind)
    maps = fitted.maps | (
        {"dof": fitted.dof} if hypothesis.groups.any() or np.ptp(fitted.dof) > 1e-3 else {}
    )
    owners = np.arange(len(effects)) if owners is None else owners
    corrected_p = correcting.corrected_p(test, fitted.typical_dof, owners) if correcting else None
    kind = "F" if "F" in maps else "t"
    return GroupTest(kind, maps, fitted.typical_dof, fitted.rank, fitted.effects, corrected_p)


def hypothesis_of(matrix: Array, weights: Array, groups: Array | None = None) -> Hypothesis:
    """With only the independent rows of a contrast. Without `groups`, all share one variance."""
    rows = weights[independent_columns(weights.T)]
    return Hypothesis.pooled(matrix, rows) if groups is None else Hypothesis(matrix, rows, groups)


def by_precision(inputs: Sequence[Estimate], matrix: Array, weights: Array, kind: str) -> GroupTest:
    """Fixed effects, as a meta-regression. With W the inputs' inverse variances at a location:

        β = (XᵀWX)⁻¹XᵀWy,    Cov(β) = (XᵀWX)⁻¹    (Hedges and Olkin 1985, ch. 8)

    `matrix` X is inputs × columns, and `weights` rows × columns. Degrees of freedom add.
    """
    basis, back = decompose(matrix)
    rows = (weights @ back)[independent_columns(weights.T)]
    if basis.shape[1] == 1 and np.ptp(basis) < 1e-12:
        mean, scale = fixed_effects(inputs), rows[0, 0] / basis[0, 0]
        found = Estimate(scale * mean.effect, scale**2 * mean.covariance, mean.dof)
    else:
        precision = 1 / np.array([each.covariance[:, 0, 0] for each in inputs]).T
        effects = np.array([each.effect[:, 0] for each in inputs]).T
        products = np.einsum("ni,nj->nij", basis, basis)
        rows_by_covariance = rows @ np.linalg.inv(np.tensordot(precision, products, 1))
        effect = np.einsum("vri,vi->vr", rows_by_covariance, (precision * effects) @ basis)
        found = Estimate(effect, rows_by_covariance @ rows.T, sum(each.dof for each in inputs))
    return GroupTest.of(found, kind)


def write_test(
    writer: Writer,
    masked_space: MaskedSpace,
    names: tuple[str, str],
    test: GroupTest,
    subjects: int,
    correction: CorrectionOptions,
) -> GroupContrast:
    """`names` are the contrast's name and label. For t, the false discovery rate is two-sided."""
    (name, label), z, two_sided = names, test.maps["z"], test.kind == "t"
    survives = fdr_survivors(np.nan_to_num(z), correction.fdr, two_sided=two_sided)
    threshold = float((np.abs(z) if two_sided else z)[survives].min(initial=np.inf))
    about: dict[str, Any] = {"contrast": name, "dof": test.dof, "fdr_threshold": threshold}
    for stat, values in test.maps.items():
        stem, fill = map_stem(stat, label), float(stat == "p")
        writer.map(stem, masked_space, values, fill, statistic=stat, rank=test.rank, **about)
    writer.table(label, masked_space, test.maps, **about)
    stem = f"contrast-{label}_stat-z_desc-fdr_statmap"
    writer.map(stem, masked_space, np.where(survives, z, 0), statistic="z", **about)
    if test.corrected_p is not None:
        about |= {"correction": correction}
        writer.map(
            family_wise_stem(label), masked_space, test.corrected_p, 1.0, statistic="p", **about
        )
        about |= {"family_wise": int(np.sum(test.corrected_p <= correction.fwe_alpha + 1e-12))}
    return GroupContrast(
        name=name, label=label, kind=test.kind, subjects=subjects, survivors=survives.sum(), **about
    )
