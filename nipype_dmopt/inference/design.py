"""The design across subjects: a mean for each group, and a slope for each covariate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, decompose, independent_columns, project_out
from ..decompositions import null_space, pinv
from ..errors import InputError, listing

_FEWEST_DOF = 3  # of all the residuals
FEWEST_GROUP_DOF = 0.5  # that a group's residuals need, to have a variance of their own
_MOST_LEVELS = 3  # a column with more distinct values is a covariate


@dataclass(frozen=True)
class Hypothesis:
    """That the contrast `rows` of the coefficients of a design `matrix` are zero.

    `matrix` is subjects × columns. `rows` is rows × columns, and may have a last axis for the
    locations. `groups` numbers each subject's group from 0; a group has a variance of its own.
    """

    matrix: Array
    rows: Array
    groups: Array

    @classmethod
    def pooled(cls, matrix: Array, rows: Array) -> "Hypothesis":
        """With one variance for all subjects."""
        return cls(matrix, rows, np.zeros(len(matrix), int))

    @classmethod
    def of_the_mean(cls, subjects: int) -> "Hypothesis":
        return cls.pooled(np.ones((subjects, 1)), np.ones((1, 1)))

    @property
    def members(self) -> Array:
        """Groups × subjects."""
        return self.groups == np.arange(self.groups.max() + 1)[:, None]

    @property
    def null_matrix(self) -> Array:
        """The design that is left if the hypothesis holds."""
        basis, back = decompose(self.matrix)
        return basis @ null_space(self.rows @ back)


def _residual_dof(basis: Array, groups: Array) -> Array:
    """Each group's sum of one less the leverage, in an orthonormal `basis` (subjects × columns)."""
    return np.bincount(groups, 1 - np.sum(basis**2, axis=1))


def variance_groups(matrix: Array, weights: Array) -> Array:
    """A number for each row of a design: its cell among the columns that code groups.

    The columns that the contrast `weights` name split the rows first. A column is passed over where
    it would leave a cell without residuals.

    >>> design = np.column_stack([np.ones(5), [0, 0, 0, 1, 1], [5, 2, 9, 4, 1]])
    >>> variance_groups(design, np.eye(1, 3))
    array([0, 0, 0, 1, 1])
    """
    basis, groups = decompose(matrix)[0], np.zeros(len(matrix), int)
    for column in matrix.T[np.argsort(~weights.any(axis=0), kind="stable")]:
        levels, codes = np.unique(column.round(9), return_inverse=True)
        split = np.unique(groups * len(levels) + codes, return_inverse=True)[1]
        if len(levels) <= _MOST_LEVELS and _residual_dof(basis, split).min() >= FEWEST_GROUP_DOF:
            groups = split
    return groups


@dataclass(frozen=True)
class GroupDesign:
    """`members` is groups × subjects. `covariates` is subjects × columns, centred over all."""

    members: Array
    covariates: Array

    @classmethod
    def of(
        cls, groups: Sequence[str], covariates: Mapping[str, Array] | None = None
    ) -> "GroupDesign":
        """From each subject's label. Groups keep the order in which they first appear."""
        names, covariates = list(dict.fromkeys(groups)), covariates or {}
        members = np.array([[each == name for each in groups] for name in names])
        columns = np.reshape(list(covariates.values()), (len(covariates), len(groups))).T
        design = cls(members, columns - columns.mean(axis=0))
        design._check(names, list(covariates))
        return design

    def _check(self, groups: list[str], covariates: list[str]) -> None:
        if lone := [n for n, own in zip(groups, self.members, strict=True) if own.sum() < 2]:
            raise InputError(
                f"Group {listing(lone)} has one subject, so its spread is unknown. Leave that "
                "subject out, or correct the label."
            )
        subjects, columns = self.matrix.shape
        if columns > 1 and subjects - columns < _FEWEST_DOF:
            raise InputError(
                f"There are too few subjects: {subjects} cannot carry {len(groups)} group means "
                f"and {len(covariates)} covariates. Use fewer covariates."
            )
        usable = independent_columns(self.covariates, self.members.T)
        for index in sorted(set(range(len(covariates))) - set(usable)):
            column = self.covariates[:, [index]]
            cause = "follows from the groups and the covariates before it"
            if not independent_columns(column, self.members.T):
                cause = "is the grouping again" if np.ptp(column) else "is the same in all subjects"
            raise InputError(f"The covariate {covariates[index]!r} {cause}. Leave it out.")
        if spent := [n for n, dof in zip(groups, self.dof, strict=True) if dof < FEWEST_GROUP_DOF]:
            raise InputError(
                f"The covariates leave nothing of the spread of group {listing(spent)}. Use fewer."
            )

    @cached_property
    def matrix(self) -> Array:
        return np.column_stack([self.members.T, self.covariates])

    def about_means(self, rows: Array) -> Hypothesis:
        """That the contrast `rows` (rows × groups, and perhaps × locations) of the means are 0."""
        slopes = np.zeros((len(rows), self.covariates.shape[1], *rows.shape[2:]))
        weights = np.concatenate([rows, slopes], axis=1)
        return Hypothesis(self.matrix, weights, self.members.argmax(axis=0))

    @property
    def zero_mean(self) -> Hypothesis:
        """Each group counts alike, whatever its size."""
        return self.about_means(np.full((1, len(self.members)), 1 / len(self.members)))

    @property
    def equal_means(self) -> Hypothesis:
        """The rows are each later group minus the first."""
        return self.about_means(differences_from_the_first(len(self.members)))

    def zero_slopes(self, covariates: Sequence[int]) -> Hypothesis:
        rows = np.eye(self.matrix.shape[1])[len(self.members) + np.array(covariates)]
        return Hypothesis(self.matrix, rows, self.members.argmax(axis=0))

    @cached_property
    def basis(self) -> Array:
        return decompose(self.matrix)[0]

    @cached_property
    def means(self) -> Array:
        """Groups × subjects: the estimators of the groups' means, at the mean covariates."""
        scale = np.linalg.norm(self.matrix, axis=0)
        return (pinv(self.matrix / scale) / scale[:, None])[: len(self.members)]

    @cached_property
    def leverage(self) -> Array:
        return np.sum(self.basis**2, axis=1)

    @cached_property
    def dof(self) -> Array:
        """Of each group's residuals."""
        return self.members @ (1 - self.leverage)

    @cached_property
    def unscaled(self) -> Array:
        """[k, i, j]: what a variance of 1 in group k adds to the covariance of means i and j."""
        return np.einsum("in,kn,jn->kij", self.means, self.members, self.means)


def differences_from_the_first(levels: int) -> Array:
    """
    >>> differences_from_the_first(3).tolist()
    [[-1.0, 1.0, 0.0], [-1.0, 0.0, 1.0]]
    """
    return np.eye(levels)[1:] - np.eye(levels)[0]


def residuals(values: Array, columns: Array) -> Array:
    """What least squares on `columns` leaves of `values`, whose first axis is the subjects'."""
    basis = decompose(columns)[0] if columns.size else columns
    left = project_out(values.reshape(len(values), -1), basis.astype(values.dtype))
    return left.reshape(values.shape)
