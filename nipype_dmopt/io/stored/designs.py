"""Designs: design.json for users, and a run's design for our own fit.

"DesignOptimizer" in docs/methods.md defines the `objective` and its `lower_bound`. `added_columns`
names the columns that it added to the ordinary design. A *parcel* is a region of the label image
`parcel_file`. `parcel_stamp` is that file's size and times, which show when it has changed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from ...arrays import Array
from ...methods.optimizer.runs.outcome import DesignOutcome
from ...model.design import DesignMatrix
from ...options.first_level import FamilyOptions
from .provenance import RunFiles, Settings
from .shapes import RunShapes

MODEL = "model.npz"  # beside a run's summary in the work folder


@dataclass(frozen=True, kw_only=True)
class DesignSidecar:
    """What every design.json has. `contrasts` is `contrast_names` × `columns`."""

    KIND: ClassVar[str] = "design"

    columns: Sequence[str]
    contrast_names: Sequence[str]
    contrasts: Array
    objective: float | None = None
    lower_bound: float | None = None
    warnings: Sequence[str] | None = None


@dataclass(frozen=True, kw_only=True)
class CandidatesSidecar(DesignSidecar):
    """The design.json of an optimisation over candidate models, as by `dmopt optimize`."""

    contrast: Array  # `contrasts` again, but flat if there is only one
    iterations: int
    objective_by_columns: Mapping[int, float]  # by the number of columns
    settings: Settings
    inputs: Mapping[str, str | None]  # "candidates" is the path of their file, or None


@dataclass(frozen=True)
class BasisSidecar:
    """What `convolve_basis` needs of the sidecar of a basis.tsv."""

    KIND: ClassVar[str] = "sidecar"

    contrast: Array  # a weight for each curve of the basis


@dataclass(frozen=True)
class RunDesignSidecar:
    """What a run's design.json says beside its contrasts and the optimizer's `DesignOutcome`."""

    added_columns: Sequence[str]
    parcel_file: str | None
    parcel_stamp: list[int] | None
    settings: Settings
    inputs: RunFiles


@dataclass(frozen=True)
class StoredRunDesign:
    """A run's design, and by their labels the designs of those parcels that have their own.

    `shapes` are the learned responses that it was built on. `family` has the options of the family
    of responses that it was optimised for, and `outcome` says what that gained and cost.
    """

    KIND: ClassVar[str] = "run-design"

    design: DesignMatrix
    added_columns: Sequence[str]
    settings: Settings
    parcels: Mapping[int, DesignMatrix] = field(default_factory=dict)
    parcel_stamp: list[int] | None = None
    shapes: RunShapes | None = None
    family: FamilyOptions | None = None
    outcome: DesignOutcome | None = None

    @property
    def parcel_file(self) -> str | None:
        """The label image of the parcels, if there are any."""
        if self.shapes is None:
            return None
        return self.shapes.parcel_file
