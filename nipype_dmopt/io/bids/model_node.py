"""One node of a BIDS Stats Model, as a record whose parts have bsmschema's types."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bsmschema.models import Contrast, DummyContrasts, Model, Node

INTERCEPT_SPELLINGS = (1, "1", "intercept")


def as_list(value: Any) -> list[Any]:
    """A model's entry as a list, where it may be a list, a single value or nothing."""
    if isinstance(value, list):
        return value
    if value is None:
        return []
    return [value]


@dataclass(frozen=True, eq=False)
class ModelNode:
    """A node's grouping, model and contrasts.

    `instructions` are its transformations, whose keys each transformer defines for itself.
    `is_draft` and `is_matlab` say that it follows a draft of the standard, or bidspm's dialect.
    """

    name: str
    level: str  # "Run", "Session", "Subject" or "Dataset"
    group_by: tuple[str, ...]  # inputs that agree in these variables are fitted together
    model: "Model"
    instructions: tuple[dict[str, Any], ...] = ()
    contrasts: tuple["Contrast", ...] = ()
    dummy_contrasts: "DummyContrasts | None" = None
    is_draft: bool = False
    is_matlab: bool = False
    is_fixed_effects: bool = False  # whatever its Type says; bidspm's rule within a subject

    @classmethod
    def of(cls, node: "Node", **overrides: Any) -> "ModelNode":
        """The record of one of bsmschema's nodes, with any fields in `overrides` added."""
        fields: dict[str, Any] = {
            "group_by": tuple(node.GroupBy),
            "contrasts": tuple(node.Contrasts or ()),
            "dummy_contrasts": node.DummyContrasts,
        }
        fields |= overrides
        return cls(node.Name, node.Level, model=node.Model, **fields)

    @property
    def where(self) -> str:
        """How a message names it."""
        return f"Model node {self.name!r}"

    @property
    def is_a_mean(self) -> bool:
        """Whether it only averages each incoming contrast."""
        is_intercept_only = self.model.X == [1] and not self.model.Formula
        return is_intercept_only and "contrast" in self.group_by and not self.contrasts

    @property
    def spm_settings(self) -> dict[str, Any]:
        software = self.model.Software or {}
        return software.get("SPM") or {}

    @property
    def high_pass_hz(self) -> float | None:
        if not self.model.Options:
            return None
        return self.model.Options.HighPassFilterCutoffHz

    @property
    def design_text(self) -> str:
        """Its model and instructions as JSON, to search for the variables that they name."""
        model = self.model.model_dump(exclude_none=True)
        return json.dumps([model, self.instructions], ensure_ascii=False)

    @property
    def text(self) -> str:
        """Its model, instructions, grouping and contrasts as JSON, to search for variables."""
        parts: list[Any] = [self.group_by]
        for contrast in (*self.contrasts, self.dummy_contrasts):
            if contrast:
                parts.append(contrast.model_dump(exclude_none=True))
        return self.design_text + json.dumps(parts, ensure_ascii=False)

    def pooling(self) -> "ModelNode":
        """The node of fixed effects that combines the runs of a Run node not grouped by run."""
        model_class = type(self.model)  # bsmschema's, which is not imported here
        mean = model_class(Type="meta", X=[1])
        return ModelNode(self.name, self.level, (*self.group_by, "contrast"), mean)
