"""The constraints ZA = B and Cc = d (eq. 19 and 20)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, decompose, independent_columns
from ...decompositions import null_space, pinv
from ...errors import InputError, counted


@dataclass(frozen=True)
class Constraints:
    """`mixing` A (p × k), `fixed` B (n × k), `rules` C (r × p) and `values` d (r × contrasts)."""

    mixing: Array
    fixed: Array
    rules: Array
    values: Array

    @classmethod
    def first_columns(cls, fixed: Array, columns: int, contrasts: Array | int) -> "Constraints":
        """Fix the first columns. `contrasts` is padded with zeros; a count leaves them free."""
        mixing = np.eye(columns, fixed.shape[1])
        if isinstance(contrasts, int):
            return cls(mixing, fixed, np.empty((0, columns)), np.empty((0, contrasts)))
        return cls(mixing, fixed, np.eye(columns), np.eye(columns, len(contrasts)) @ contrasts)

    @property
    def columns(self) -> int:
        return len(self.mixing)

    @cached_property
    def particular(self) -> Array:
        """The shortest contrasts that obey the rules."""
        return pinv(self.rules) @ self.values

    @cached_property
    def slack(self) -> Array:
        """The directions in which a contrast may move."""
        return null_space(self.rules) if len(self.rules) else np.eye(self.columns)

    def without_repeats(self) -> "Constraints":
        """The same constraints with independent columns of A; refuses the infeasible."""
        keep = independent_columns(self.mixing)
        mixing, fixed = self.mixing[:, keep], self.fixed[:, keep]
        implied = fixed @ pinv(mixing) @ self.mixing
        if not _close(implied, self.fixed):
            raise InputError("The constraints ZA = B contradict each other. Remove one.")
        if decompose(fixed)[0].shape[1] < len(keep):
            raise InputError(
                "The fixed columns are collinear, so no design of full rank has them. Remove one."
            )
        if not _close(self.rules @ self.particular, self.values):
            raise InputError("The constraints Cc = d contradict each other. Remove one.")
        count = self.values.shape[1]
        if len(independent_columns(np.column_stack([self.particular, self.slack]))) < count:
            raise InputError(
                "The constraints leave no room for "
                f"{counted(count, 'independent, non-zero contrast')}. "
                "Change the contrasts or add columns."
            )
        return Constraints(mixing, fixed, self.rules, self.values)

    def enforce(self, design: Array, contrasts: Array) -> tuple[Array, Array]:
        """The nearest design and contrasts that obey the constraints (eq. 49 and 50)."""
        return (
            design + (self.fixed - design @ self.mixing) @ pinv(self.mixing),
            self.particular + self.slack @ (self.slack.T @ contrasts),
        )


def _close(found: Array, wanted: Array) -> bool:
    return bool(np.linalg.norm(found - wanted) <= 1e-7 * np.linalg.norm(wanted))
