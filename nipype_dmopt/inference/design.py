"""The design across subjects: a mean for each group, and a slope for each covariate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, decompose, independent_columns, project_out
from ..decompositions import null_space, pinv
from ..errors import InputError, listing

_FEWEST_DOF = 3  # of all the residuals; with fewer, t has no variance
FEWEST_GROUP_DOF = 0.5  # that a group's residuals need, to have a variance of their own
_MOST_LEVELS = 3  # a column with more distinct values is a covariate
_LEVEL_DECIMALS = 9  # values that agree this far differ by rounding alone, and are one level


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
        """The hypothesis with one variance for all subjects."""
        one_group = np.zeros(len(matrix), int)
        return cls(matrix, rows, one_group)

    @classmethod
    def of_the_mean(cls, subjects: int) -> "Hypothesis":
        """The hypothesis of a one-sample test: that the mean of the subjects is zero."""
        return cls.pooled(np.ones((subjects, 1)), np.ones((1, 1)))

    @property
    def members(self) -> Array:
        """Groups × subjects: True where the group holds the subject."""
        n_groups = self.groups.max() + 1
        return self.groups == np.arange(n_groups)[:, None]

    @property
    def null_matrix(self) -> Array:
        """The design that is left if the hypothesis holds."""
        basis, back = decompose(self.matrix)  # basis = matrix @ back
        return basis @ null_space(self.rows @ back)


def _residual_dof(basis: Array, groups: Array) -> Array:
    """Each group's sum of one less the leverage, in an orthonormal `basis` (subjects × columns)."""
    leverage = np.sum(basis**2, axis=1)
    return np.bincount(groups, weights=1 - leverage)


def variance_groups(matrix: Array, weights: Array) -> Array:
    """A number for each row of a design: its cell among the columns that code groups.

    The columns that the contrast `weights` name split the rows first. A column is passed over where
    it would leave a cell without residuals.

    >>> design = np.column_stack([np.ones(5), [0, 0, 0, 1, 1], [5, 2, 9, 4, 1]])
    >>> variance_groups(design, np.eye(1, 3))
    array([0, 0, 0, 1, 1])
    """
    basis, _ = decompose(matrix)
    groups = np.zeros(len(matrix), int)
    is_named = weights.any(axis=0)
    named_first = np.argsort(~is_named, kind="stable")
    for column in matrix.T[named_first]:
        levels, level_numbers = np.unique(column.round(_LEVEL_DECIMALS), return_inverse=True)
        if len(levels) > _MOST_LEVELS:
            continue
        cells = groups * len(levels) + level_numbers
        _, split_groups = np.unique(cells, return_inverse=True)
        if _residual_dof(basis, split_groups).min() >= FEWEST_GROUP_DOF:
            groups = split_groups
    return groups


@dataclass(frozen=True)
class GroupDesign:
    """A design with a mean for each group, and a slope for each covariate.

    `members` is groups × subjects. `covariates` is subjects × columns, centred over all.
    """

    members: Array
    covariates: Array

    @classmethod
    def of(
        cls, groups: Sequence[str], covariates: Mapping[str, Array] | None = None
    ) -> "GroupDesign":
        """The checked design for each subject's label in `groups`.

        Groups keep the order in which they first appear.
        """
        covariates = covariates or {}
        group_names = list(dict.fromkeys(groups))
        members = []
        for name in group_names:
            members.append([label == name for label in groups])
        shape = (len(covariates), len(groups))
        columns = np.reshape(list(covariates.values()), shape).T
        design = cls(np.array(members), columns - columns.mean(axis=0))

        design._check_group_sizes(group_names)
        design._check_total_dof()
        design._check_covariates(list(covariates))
        design._check_group_dof(group_names)
        return design

    def _check_group_sizes(self, group_names: list[str]) -> None:
        lone_groups = []
        for name, is_member in zip(group_names, self.members, strict=True):
            if is_member.sum() < 2:
                lone_groups.append(name)
        if lone_groups:
            raise InputError(
                f"Group {listing(lone_groups)} has one subject, so its spread is unknown. Leave "
                "that subject out, or correct the label."
            )

    def _check_total_dof(self) -> None:
        subjects, columns = self.matrix.shape
        if columns > 1 and subjects - columns < _FEWEST_DOF:
            n_groups = len(self.members)
            n_covariates = self.covariates.shape[1]
            raise InputError(
                f"There are too few subjects: {subjects} cannot carry {n_groups} group means "
                f"and {n_covariates} covariates. Use fewer covariates."
            )

    def _check_covariates(self, covariate_names: list[str]) -> None:
        """Refuse the first covariate that adds nothing to the groups and the ones before it."""
        usable = independent_columns(self.covariates, self.members.T)
        for index, name in enumerate(covariate_names):
            if index in usable:
                continue
            column = self.covariates[:, [index]]
            if independent_columns(column, self.members.T):
                cause = "follows from the groups and the covariates before it"
            elif np.ptp(column):
                cause = "is the grouping again"
            else:
                cause = "is the same in all subjects"
            raise InputError(f"The covariate {name!r} {cause}. Leave it out.")

    def _check_group_dof(self, group_names: list[str]) -> None:
        exhausted = []
        for name, dof in zip(group_names, self.dof, strict=True):
            if dof < FEWEST_GROUP_DOF:
                exhausted.append(name)
        if exhausted:
            raise InputError(
                f"The covariates leave nothing of the spread of group {listing(exhausted)}. "
                "Use fewer."
            )

    @cached_property
    def matrix(self) -> Array:
        """The design matrix: subjects × the groups and then the covariates."""
        return np.column_stack([self.members.T, self.covariates])

    def _hypothesis(self, rows: Array) -> Hypothesis:
        """That the contrast `rows` of all columns are 0, with a variance for each group."""
        group_numbers = self.members.argmax(axis=0)
        return Hypothesis(self.matrix, rows, group_numbers)

    def about_means(self, rows: Array) -> Hypothesis:
        """That the contrast `rows` (rows × groups, and perhaps × locations) of the means are 0."""
        n_covariates = self.covariates.shape[1]
        on_slopes = np.zeros((len(rows), n_covariates, *rows.shape[2:]))
        return self._hypothesis(np.concatenate([rows, on_slopes], axis=1))

    @property
    def zero_mean(self) -> Hypothesis:
        """That the groups' means average to 0. Each group counts alike, whatever its size."""
        n_groups = len(self.members)
        return self.about_means(np.full((1, n_groups), 1 / n_groups))

    @property
    def equal_means(self) -> Hypothesis:
        """That the groups' means are equal. The rows are each later group minus the first."""
        return self.about_means(differences_from_the_first(len(self.members)))

    def zero_slopes(self, covariates: Sequence[int]) -> Hypothesis:
        """That the slopes of the `covariates` with these indices are 0."""
        columns = len(self.members) + np.array(covariates)
        rows = np.eye(self.matrix.shape[1])[columns]
        return self._hypothesis(rows)

    @cached_property
    def basis(self) -> Array:
        """An orthonormal basis of the design: subjects × rank."""
        basis, _ = decompose(self.matrix)
        return basis

    @cached_property
    def means(self) -> Array:
        """Groups × subjects: the estimators of the groups' means, at the mean covariates."""
        norms = np.linalg.norm(self.matrix, axis=0)  # so that a covariate's unit does not matter
        estimators = pinv(self.matrix / norms) / norms[:, None]
        return estimators[: len(self.members)]

    @cached_property
    def leverage(self) -> Array:
        """Each subject's weight in their own fitted value."""
        return np.sum(self.basis**2, axis=1)

    @cached_property
    def dof(self) -> Array:
        """The degrees of freedom of each group's residuals."""
        return self.members @ (1 - self.leverage)

    @cached_property
    def unscaled(self) -> Array:
        """[k, i, j]: what a variance of 1 in group k adds to the covariance of means i and j."""
        return np.einsum("in,kn,jn->kij", self.means, self.members, self.means)


def differences_from_the_first(levels: int) -> Array:
    """The contrast rows for each later level minus the first.

    >>> differences_from_the_first(3).tolist()
    [[-1.0, 1.0, 0.0], [-1.0, 0.0, 1.0]]
    """
    identity = np.eye(levels)
    return identity[1:] - identity[0]


def residuals(values: Array, columns: Array) -> Array:
    """What least squares on `columns` leaves of `values`, whose first axis is the subjects'."""
    if columns.size:
        basis, _ = decompose(columns)
    else:
        basis = columns
    flattened = values.reshape(len(values), -1)
    remainder = project_out(flattened, basis.astype(values.dtype))
    return remainder.reshape(values.shape)
