"""The constraints ZA = B on a design, and Cc = d on its contrasts (eq. 19 and 20).

Equations are those of Pendse et al. (2010). The design Z has n volumes and p columns, and a
contrast c has p weights. Usually A picks out the first columns, so that they must equal B.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, decompose, independent_columns
from ...decompositions import null_space, pinv
from ...errors import InputError, counted

_ROUNDING = 1e-7  # relative; designs that are stored as text carry about this much


def _is_close(actual: Array, expected: Array) -> bool:
    """Whether two arrays agree to within rounding."""
    error = np.linalg.norm(actual - expected)
    return bool(error <= _ROUNDING * np.linalg.norm(expected))


@dataclass(frozen=True)
class Constraints:
    """k mixtures of a design's p columns are fixed, and its contrasts obey r rules."""

    mixing: Array  # A: p × k
    fixed: Array  # B: n × k
    rules: Array  # C: r × p
    values: Array  # d: r × contrasts

    @classmethod
    def first_columns(cls, fixed: Array, columns: int, contrasts: Array | int) -> "Constraints":
        """Require that a design of this many `columns` starts with the `fixed` ones (n × k).

        If `contrasts` is an array (first columns × contrasts), the contrasts must equal it, with
        zeros for the other columns. If it is a number, there are so many contrasts, and they are
        free.
        """
        mixing = np.eye(columns, fixed.shape[1])
        if isinstance(contrasts, int):
            rules = np.empty((0, columns))
            values = np.empty((0, contrasts))
        else:
            rules = np.eye(columns)
            values = np.eye(columns, len(contrasts)) @ contrasts
        return cls(mixing, fixed, rules, values)

    @property
    def columns(self) -> int:
        """The number of the design's columns, p."""
        return len(self.mixing)

    @cached_property
    def shortest_contrasts(self) -> Array:
        """The shortest contrasts that obey the rules: p × contrasts."""
        return pinv(self.rules) @ self.values

    @cached_property
    def slack(self) -> Array:
        """The orthonormal directions (p × any) in which a contrast may move."""
        if not len(self.rules):
            return np.eye(self.columns)
        return null_space(self.rules)

    def without_repeats(self) -> "Constraints":
        """The same constraints with independent columns of A. Refuses those that cannot be met."""
        independent = independent_columns(self.mixing)
        mixing = self.mixing[:, independent]
        fixed = self.fixed[:, independent]
        implied = fixed @ pinv(mixing) @ self.mixing
        if not _is_close(implied, self.fixed):
            raise InputError("The constraints ZA = B contradict each other. Remove one.")
        fixed_basis, _ = decompose(fixed)
        if fixed_basis.shape[1] < len(independent):
            raise InputError(
                "The fixed columns are collinear, so no design of full rank has them. Remove one."
            )
        if not _is_close(self.rules @ self.shortest_contrasts, self.values):
            raise InputError("The constraints Cc = d contradict each other. Remove one.")
        n_contrasts = self.values.shape[1]
        reachable = np.column_stack([self.shortest_contrasts, self.slack])
        if len(independent_columns(reachable)) < n_contrasts:
            raise InputError(
                "The constraints leave no room for "
                f"{counted(n_contrasts, 'independent, non-zero contrast')}. "
                "Change the contrasts or add columns."
            )
        return Constraints(mixing, fixed, self.rules, self.values)

    def enforce(self, design: Array, contrasts: Array) -> tuple[Array, Array]:
        """The nearest design and contrasts that obey the constraints (eq. 49 and 50)."""
        shortfall = self.fixed - design @ self.mixing
        nearest_design = design + shortfall @ pinv(self.mixing)
        free_part = self.slack @ (self.slack.T @ contrasts)
        return nearest_design, self.shortest_contrasts + free_part
