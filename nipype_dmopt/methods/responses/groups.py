"""The design across subjects: a mean for each group, and a slope for each covariate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, decompose, independent_columns, project_out
from ...decompositions import pinv
from ...errors import InputError, listing

_FEWEST_DOF = 3  # of all the residuals
_FEWEST_GROUP_DOF = 0.5  # that a group's residuals need, to have a variance of their own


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
        if (subjects := len(self.covariates)) - self.matrix.shape[1] < _FEWEST_DOF:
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
        if spent := [n for n, dof in zip(groups, self.dof, strict=True) if dof < _FEWEST_GROUP_DOF]:
            raise InputError(
                f"The covariates leave nothing of the spread of group {listing(spent)}. Use fewer."
            )

    @cached_property
    def matrix(self) -> Array:
        return np.column_stack([self.members.T, self.covariates])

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


def residuals(values: Array, columns: Array) -> Array:
    """What least squares on `columns` leaves of `values`, whose first axis is the subjects'."""
    basis = decompose(columns)[0] if columns.size else columns
    left = project_out(values.reshape(len(values), -1), basis.astype(values.dtype))
    return left.reshape(values.shape)
