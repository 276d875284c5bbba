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
from ...inference.sign_flips import check_enough, flip_test, sign_flips
from ...inference.welch import Welch
from ...io.images.spaces import MaskedSpace
from ...io.stored.results import Writer, map_stem
from ...io.stored.summaries import GroupContrast
from ...measures.cluster_table import family_wise_stem
from ...measures.neighbours import neighbours_for
from ...options.group import CorrectionOptions
from ...progress import Progress

P_ROUNDING = 1e-12  # a p that is at a level, but for rounding errors, passes
_DOF_ROUNDING = 1e-3  # degrees of freedom within this range are the same in all locations
_CONSTANT_ROUNDING = 1e-12  # a column of length 1 within this range is a constant


@dataclass(frozen=True)
class GroupTest:
    """One contrast's test across inputs, with its `maps` by statistic.

    `rank` is the number of the contrast's independent rows, and `effects` is locations × rank.
    `corrected_p` is there where permutations were made.
    """

    kind: str
    maps: dict[str, Array]
    dof: float
    rank: int = 1
    effects: Array = field(default_factory=lambda: np.empty(0))
    corrected_p: Array | None = None

    @classmethod
    def of(cls, estimate: Estimate, kind: str) -> "GroupTest":
        """Make the t or F test of an estimate whose covariance is known."""
        maps = statistics(estimate, kind)
        rank = estimate.effect.shape[1]
        return cls(kind, maps, estimate.dof, rank, estimate.effect)


@dataclass(frozen=True)
class CorrectionPlan:
    """How the tests of some locations are corrected for their number."""

    options: CorrectionOptions
    neighbours: Neighbourhood | None = None
    threads: int = 1
    progress: Progress | None = None

    @classmethod
    def of(
        cls, options: CorrectionOptions, masked_space: MaskedSpace, threads: int = 1
    ) -> "CorrectionPlan":
        """Plan the correction, with the locations' neighbours if it needs them."""
        return cls(options, neighbours_for(options.correction, masked_space), threads)

    def flips(self, subjects: int) -> int | None:
        """Return the number of sign flips for so many subjects, or None if none are made."""
        if self.options.correction == "fdr":
            return None
        distinct_flips = 2 ** (subjects - 1)  # flipping everyone gives the same two-sided test
        return min(self.options.permutations, distinct_flips)

    def corrected_p(self, test: Welch, dof: float, owners: Array) -> Array | None:
        """Return each location's family-wise p by sign flips, or None if none are made.

        `owners` numbers the subject of each of the design's rows, which are flipped together.
        """
        options = self.options
        if options.correction == "fdr":
            return None
        n_subjects = int(owners.max()) + 1
        check_enough(n_subjects, options.fwe_alpha, options.permutations, "Use --correction fdr.")
        subject_signs = sign_flips(n_subjects, options.permutations, options.seed)
        row_signs = subject_signs[:, owners]
        threshold = test.critical(options.cluster_threshold, dof)
        correction = correction_named(options.correction, self.neighbours, threshold)
        return flip_test(test, row_signs, correction, self.threads, self.progress).corrected_p


def across_subjects(
    effects: Array,
    hypothesis: Hypothesis,
    kind: str = "",
    correcting: CorrectionPlan | None = None,
    owners: Array | None = None,
) -> GroupTest:
    """Test a hypothesis about subjects' effects, which are fitted by least squares.

    `effects` is the design's rows × dimensions × locations, NaN where a subject has none. The
    dimensions are a row's values that are tested together. `owners` numbers each row's subject, and
    by default each row is one.

    It is a t test, unless the contrast has several rows, there are several dimensions, or `kind` is
    F. Where the degrees of freedom differ between locations, they are one more map, and `dof` is
    their median.
    """
    test = Welch(effects, hypothesis)
    fitted = test.maps(kind)
    maps = dict(fitted.maps)
    if hypothesis.groups.any() or np.ptp(fitted.dof) > _DOF_ROUNDING:
        maps["dof"] = fitted.dof
    corrected_p = None
    if correcting:
        if owners is None:
            owners = np.arange(len(effects))
        corrected_p = correcting.corrected_p(test, fitted.typical_dof, owners)
    kind = "F" if "F" in maps else "t"
    return GroupTest(kind, maps, fitted.typical_dof, fitted.rank, fitted.effects, corrected_p)


def hypothesis_of(matrix: Array, weights: Array, groups: Array | None = None) -> Hypothesis:
    """Return the hypothesis that a contrast's independent rows are zero, under a design `matrix`.

    Without `groups`, all subjects share one variance.
    """
    rows = weights[independent_columns(weights.T)]
    if groups is None:
        return Hypothesis.pooled(matrix, rows)
    return Hypothesis(matrix, rows, groups)


def _meta_regression(inputs: Sequence[Estimate], basis: Array, rows: Array) -> Estimate:
    """Estimate the contrast `rows` of the design `basis`, by the formula of `by_precision`."""
    variances = [estimate.covariance[:, 0, 0] for estimate in inputs]
    precision = 1 / np.array(variances).T  # locations × inputs
    effects = np.array([estimate.effect[:, 0] for estimate in inputs]).T
    outer_products = np.einsum("ni,nj->nij", basis, basis)  # inputs × columns × columns
    rows_by_covariance = rows @ np.linalg.inv(np.tensordot(precision, outer_products, axes=1))
    cross = (precision * effects) @ basis  # XᵀWy, as locations × columns
    effect = np.einsum("vri,vi->vr", rows_by_covariance, cross)
    dof = sum(estimate.dof for estimate in inputs)
    return Estimate(effect, rows_by_covariance @ rows.T, dof)


def by_precision(inputs: Sequence[Estimate], matrix: Array, weights: Array, kind: str) -> GroupTest:
    """Test a contrast by fixed effects, as a meta-regression.

    With W the inputs' inverse variances at a location:

        β = (XᵀWX)⁻¹XᵀWy,    Cov(β) = (XᵀWX)⁻¹    (Hedges and Olkin 1985, ch. 8)

    `matrix` X is inputs × columns, and `weights` rows × columns. Degrees of freedom add.
    """
    # In an orthonormal basis of the design, XᵀWX can be inverted even if columns are redundant.
    basis, to_basis = decompose(matrix)
    rows = (weights @ to_basis)[independent_columns(weights.T)]
    is_a_mean = basis.shape[1] == 1 and np.ptp(basis) < _CONSTANT_ROUNDING
    if is_a_mean:  # which is then the same as where runs are combined by precision
        mean = fixed_effects(inputs)
        scale = rows[0, 0] / basis[0, 0]
        estimate = Estimate(scale * mean.effect, scale**2 * mean.covariance, mean.dof)
    else:
        estimate = _meta_regression(inputs, basis, rows)
    return GroupTest.of(estimate, kind)


def write_test(
    writer: Writer,
    masked_space: MaskedSpace,
    name: str,
    label: str,
    test: GroupTest,
    subjects: int,
    correction: CorrectionOptions,
) -> GroupContrast:
    """Write the maps of a contrast's test, and return its entry for the summary.

    The contrast's `label` stands for its `name` in file names. For t, the false discovery rate is
    two-sided.
    """
    z = test.maps["z"]
    is_two_sided = test.kind == "t"
    survives = fdr_survivors(np.nan_to_num(z), correction.fdr, two_sided=is_two_sided)
    strength = np.abs(z) if is_two_sided else z
    threshold = float(strength[survives].min(initial=np.inf))
    facts: dict[str, Any] = {"contrast": name, "dof": test.dof, "fdr_threshold": threshold}
    for statistic, values in test.maps.items():
        stem = map_stem(statistic, label)
        fill = value_outside_mask(statistic)
        writer.map(stem, masked_space, values, fill, statistic=statistic, rank=test.rank, **facts)
    writer.table(label, masked_space, test.maps, **facts)
    stem = f"contrast-{label}_stat-z_desc-fdr_statmap"
    writer.map(stem, masked_space, np.where(survives, z, 0), statistic="z", **facts)

    if test.corrected_p is not None:
        facts["correction"] = correction
        stem = family_wise_stem(label)
        fill = value_outside_mask("corrected_p")
        writer.map(stem, masked_space, test.corrected_p, fill, statistic="p", **facts)
        passes = test.corrected_p <= correction.fwe_alpha + P_ROUNDING
        facts["family_wise"] = int(np.sum(passes))
    return GroupContrast(
        name=name, label=label, kind=test.kind, subjects=subjects, survivors=survives.sum(), **facts
    )


def value_outside_mask(statistic: str) -> float:
    """Return what a map holds where nothing was tested. A p of 0 would pass for a finding."""
    if statistic in ("p", "corrected_p"):
        return 1.0
    return 0.0
