"""One node of a BIDS Stats Model, as a record whose parts have bsmschema's types."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bsmschema.models import Contrast, DummyContrasts, Model, Node


@dataclass(frozen=True, eq=False)
class ModelNode:
    """`instructions` are its transformations, whose keys each transformer defines for itself.

    `is_draft` and `is_matlab` say that it follows a draft of the standard, or bidspm's dialect.
    """

    name: str
    level: str
    group_by: tuple[str, ...]
    model: "Model"
    instructions: tuple[dict[str, Any], ...] = ()
    contrasts: tuple["Contrast", ...] = ()
    dummy_contrasts: "DummyContrasts | None" = None
    is_draft: bool = False
    is_matlab: bool = False
    is_fixed_effects: bool = False  # whatever its type, as bidspm has it within a subject

    @classmethod
    def of(cls, node: "Node", **others: Any) -> "ModelNode":
        contrasts = {
            "contrasts": tuple(node.Contrasts or ()),
            "dummy_contrasts": node.DummyContrasts,
        }
        parts: dict[str, Any] = {"group_by": tuple(node.GroupBy), **contrasts, **others}
        return cls(node.Name, node.Level, model=node.Model, **parts)

    @property
    def where(self) -> str:
        """How a message names it."""
        return f"Model node {self.name!r}"

    @property
    def is_a_mean(self) -> bool:
        plain = self.model.X == [1] and not self.model.Formula
        return plain and "contrast" in self.group_by and not self.contrasts

    @property
    def spm_settings(self) -> dict[str, Any]:
        return (self.model.Software or {}).get("SPM") or {}

    @property
    def high_pass_hz(self) -> float | None:
        return self.model.Options.HighPassFilterCutoffHz if self.model.Options else None

    @property
    def design_text(self) -> str:
        """Its model and instructions as JSON, to search for the variables that they name."""
        return json.dumps(
            [self.model.model_dump(exclude_none=True), self.instructions], ensure_ascii=False
        )

    @property
    def text(self) -> str:
        """The same, with its grouping and its contrasts."""
        contrasts = (
            each.model_dump(exclude_none=True)
            for each in (*self.contrasts, self.dummy_contrasts)
            if each
        )
        return self.design_text + json.dumps([self.group_by, *contrasts], ensure_ascii=False)

    def pooling(self) -> "ModelNode":
        """For a Run node that is not grouped by run: the fixed effects that combine its runs."""
        mean = type(self.model)(Type="meta", X=[1])
        return ModelNode(self.name, self.level, (*self.group_by, "contrast"), mean)
