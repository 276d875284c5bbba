"""Fit one design to several inputs' effects, and write a test's maps with their FDR threshold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array, decompose, independent_columns
from ...glm.estimates import Estimate, fixed_effects, statistics
from ...glm.false_discovery import fdr_survivors
from ...glm.unequal_variances import welch_test
from ...io.images.spaces import Region
from ...io.stored.results import Writer, map_stem
from ...io.stored.summaries import GroupContrast


@dataclass(frozen=True)
class GroupTest:
    """`maps` are by statistic; `rank` is the number of the contrast's independent rows."""

    kind: str
    maps: dict[str, Array]
    dof: float
    rank: int = 1

    @classmethod
    def of(cls, found: Estimate, kind: str) -> "GroupTest":
        return cls(kind, statistics(found, kind), found.dof, found.effect.shape[1])


def _reduced(matrix: Array, weights: Array) -> tuple[Array, Array]:
    """The same test on a design and a contrast of full rank."""
    basis, back = decompose(matrix)
    return basis, (weights @ back)[independent_columns(weights.T)]


def least_squares(effects: Array, matrix: Array, weights: Array, kind: str) -> GroupTest:
    """Ordinary least squares, by nilearn.

    `effects` is inputs × locations, `matrix` inputs × columns, and `weights` rows × columns.
    """
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    basis, rows = _reduced(matrix, weights)
    test = compute_contrast(*run_glm(effects, basis, "ols"), rows if kind == "F" else rows[0], kind)
    maps = {} if kind == "F" else {"effect": test.effect_size(), "variance": test.effect_variance()}
    maps |= {kind: test.stat(), "z": test.z_score(), "p": test.p_value()}
    dof = len(basis) - basis.shape[1]
    return GroupTest(
        kind, {stat: np.ravel(values) for stat, values in maps.items()}, dof, len(rows)
    )


def with_unequal_variances(
    effects: Array, matrix: Array, weights: Array, kind: str, groups: Array
) -> GroupTest:
    """Each location's own degrees of freedom are one more map. `dof` is their median."""
    basis, rows = _reduced(matrix, weights)
    maps, dof = welch_test(effects, basis, rows, groups, kind)
    return GroupTest(kind, maps | {"dof": dof}, round(float(np.median(dof)), 1), len(rows))


def by_precision(inputs: Sequence[Estimate], matrix: Array, weights: Array, kind: str) -> GroupTest:
    """Fixed effects, as a meta-regression. With W the inputs' inverse variances at a location:

        β = (XᵀWX)⁻¹XᵀWy,    Cov(β) = (XᵀWX)⁻¹    (Hedges and Olkin 1985, ch. 8)

    `matrix` X is inputs × columns, and `weights` rows × columns. Degrees of freedom add.
    """
    basis, rows = _reduced(matrix, weights)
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
    region: Region,
    names: tuple[str, str],
    test: GroupTest,
    subjects: int,
    rate: float,
) -> GroupContrast:
    """`names` are the contrast's name and label. For t, the false discovery `rate` is two-sided."""
    (name, label), z, two_sided = names, test.maps["z"], test.kind == "t"
    survives = fdr_survivors(np.nan_to_num(z), two_sided, rate)
    threshold = float((np.abs(z) if two_sided else z)[survives].min(initial=np.inf))
    about: dict[str, Any] = {"contrast": name, "dof": test.dof, "fdr_threshold": threshold}
    for stat, values in test.maps.items():
        stem, fill = map_stem(stat, label), float(stat == "p")
        writer.map(stem, region, values, fill, statistic=stat, rank=test.rank, **about)
    writer.table(label, region, test.maps, **about)
    stem = f"contrast-{label}_stat-z_desc-fdr_statmap"
    writer.map(stem, region, np.where(survives, z, 0), statistic="z", **about)
    return GroupContrast(
        name=name, label=label, kind=test.kind, subjects=subjects, survivors=survives.sum(), **about
    )
