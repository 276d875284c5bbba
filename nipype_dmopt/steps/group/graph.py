"""Lay out a Stats Model's nodes above the run level: which inputs meet, under which design."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...arrays import Array, decompose
from ...errors import InputError, listing
from ...inference.design import variance_groups
from ...io.bids.higher_design import HigherContrast, higher_design
from ...io.bids.layout import LONG_NAMES
from ...io.bids.model_node import ModelNode
from ...io.bids.participants import StudyVariables, is_missing
from ...io.bids.stats_model import StatsModel
from ...io.inheritance import entity_value
from ...io.tables.slips import level_notes
from ...model.contrasts import blind_spots
from .design_checks import design_warnings, spans

_POOLED = ("sub", "ses", "run", "dir")  # other entities keep inputs apart, unless a node uses them
_SPELLED_OUT = {short: name for name, short in LONG_NAMES.items()}


@dataclass(frozen=True, eq=False)
class NodeInput:
    """One contrast of one run, or of one group of an earlier node."""

    contrast: str
    entities: Mapping[str, str]  # as in file names
    variables: Mapping[str, Any] = field(default_factory=dict)  # those that it was grouped by


@dataclass(frozen=True, eq=False)
class NodeGroup:
    """One group of a node. Each row of `matrix` has one input, or several to combine first."""

    node: ModelNode
    rows: list[list[NodeInput]]
    matrix: Array
    contrasts: dict[NodeInput, HigherContrast]
    entities: Mapping[str, str]
    notes: list[str]
    equal_variances: bool = False
    unmade: Mapping[str, InputError] = field(default_factory=dict)  # contrasts, and why not

    @property
    def units(self) -> list[list[int]]:
        """The rows of each subject; or in a node within a subject, of each session and run."""
        keys = ("ses", "run", "dir") if "sub" in self.entities else ("sub",)
        rows = defaultdict(list)
        for index, (first, *_) in enumerate(self.rows):
            named = tuple(map(first.entities.get, keys))
            rows[named if "sub" in first.entities else index].append(index)
        return list(rows.values())

    @property
    def owners(self) -> Array:
        """The number of each row's unit."""
        owners = np.zeros(len(self.rows), int)
        for number, rows in enumerate(self.units):
            owners[rows] = number
        return owners

    @property
    def can_spare_subjects(self) -> bool:
        """Whether a location that some subjects lack can be tested on the others."""
        is_across = "sub" not in self.entities and not self.weighs_by_variance
        has_one_row_each = len(self.units) == len(self.rows)
        is_paired = all(map(self.is_within_units, self.contrasts.values()))
        return is_across and (has_one_row_each or is_paired)

    @property
    def repeats_units(self) -> bool:
        """Whether a unit has several rows, and no column of its own to take up what they share."""
        members = np.array([np.isin(range(len(self.rows)), own) for own in self.units], float).T
        return len(self.units) < len(self.rows) and not spans(self.matrix, members)

    def is_within_units(self, contrast: HigherContrast) -> bool:
        """Whether each of several repeated units gives this t contrast alone, as when paired."""
        return (
            self.repeats_units
            and len(self.units) > 1
            and contrast.test != "F"
            and not any(blind_spots(self.matrix[own], contrast.weights).any() for own in self.units)
        )

    def variance_groups(self, contrast: HigherContrast) -> Array | None:
        """For a test of independent subjects in several groups, each one's group."""
        if self.equal_variances or "sub" in self.entities or len(self.units) < len(self.rows):
            return None
        groups = variance_groups(self.matrix, contrast.weights)
        return groups if groups.any() else None

    @property
    def dof(self) -> int:
        return len(self.matrix) - decompose(self.matrix)[0].shape[1]

    @property
    def weighs_by_variance(self) -> bool:
        """Also where a glm has no residuals, and its inputs' variances are all that there is."""
        return self.node.model.Type == "meta" or self.node.is_fixed_effects or not self.dof


def _text(key: str, value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return entity_value(LONG_NAMES.get(key, key), int(value) if whole else value)


class ModelGraph:
    """Every `NodeGroup` of a model, in order, for some runs' contrasts by their node's name."""

    def __init__(
        self,
        model: StatsModel,
        runs: Mapping[str, Sequence[NodeInput]],
        study: StudyVariables,
        apart: Sequence[str] = (),
        *,
        equal_variances: bool = False,
    ) -> None:
        self._equal_variances = equal_variances
        self.model, self._study, self._apart = model, study, apart
        self.fittings: list[NodeGroup] = []
        self.notes: list[str] = []
        self._outputs = {name: list(inputs) for name, inputs in runs.items()}
        for node in (node for node in model.run_nodes if "run" not in node.group_by):
            self._add(node.pooling(), self._outputs.pop(node.name))

    def add(self, node: ModelNode) -> None:
        """Refuses a node of which no group can be fitted. Otherwise notes those that cannot."""
        inputs: dict[NodeInput, None] = {}
        for source, wanted in self.model.sources[node.name]:
            inputs |= dict.fromkeys(
                each for each in self._outputs[source] if self._passes(each, wanted)
            )
        if not inputs:
            raise InputError(
                f"{node.where} gets no inputs. Check its edges' filters, "
                "and that its sources have t contrasts."
            )
        self._note_typos(node)
        self._add(node, list(inputs))

    def _note_typos(self, node: ModelNode) -> None:
        """In the study's variables that a node or its edges name, before any filter."""
        sources = self.model.sources[node.name]
        named = set(re.findall(r"\w+", node.text + json.dumps(sources, ensure_ascii=False)))
        every = (each.entities for source, _ in sources for each in self._outputs[source])
        people = dict.fromkeys(
            tuple((key, each[key]) for key in ("sub", "ses") if key in each) for each in every
        )
        rows = [self._study.of(dict(each)) for each in people]
        for name in sorted(named.intersection(key for row in rows for key in row)):
            self.notes += level_notes(name, (row.get(name) for row in rows))
            self.notes += self._study.codes.get(name, [])

    def _variables(self, each: NodeInput) -> dict[str, Any]:
        own = {_SPELLED_OUT.get(k, k): entity_value(k, v) for k, v in each.entities.items()}
        known = self._study.of(each.entities)
        return {**known, **own, **each.variables, "contrast": each.contrast}

    def _passes(self, each: NodeInput, wanted: Mapping[str, Any]) -> bool:
        """bidspm names the contrast of `trial_type.go` by the level alone."""
        known, level = self._variables(each), each.contrast.removeprefix("trial_type.")
        return all(
            {_text(key, known.get(key)), *[level] * (key == "contrast")}
            & {_text(key, v) for v in (values if isinstance(values, list) else [values])}
            for key, values in wanted.items()
        )

    def _groups(
        self, node: ModelNode, inputs: Sequence[NodeInput]
    ) -> Iterator[tuple[NodeInput, list[NodeInput]]]:
        """Each group's inputs, and what they share."""
        used = node.design_text
        short = [LONG_NAMES.get(key, key) for key in node.group_by] + [*self._apart]
        groups = defaultdict(list)
        known = {key for each in inputs for key in self._variables(each)}
        if unknown := set(node.group_by) - known - {"run", "session"}:
            raise InputError(
                f"{node.where} groups by {listing(sorted(unknown))}, and "
                f"its inputs have only {listing(sorted(known), 40)}."
            )
        for each in inputs:
            entities = tuple(
                (key, value)
                for key, value in each.entities.items()
                if key in short
                or key not in _POOLED
                and f'"{_SPELLED_OUT.get(key, key)}"' not in used
            )
            variables = self._variables(each)
            named = {_SPELLED_OUT.get(k, k) for k in each.entities}
            shared = {
                k: variables.get(k) for k in node.group_by if k not in named | {"run", "session"}
            }
            if lacking := [key for key, value in shared.items() if is_missing(value)]:
                self.notes.append(
                    f"{node.where} leaves out "
                    f"sub-{each.entities.get('sub')}, who has no {listing(lacking)}."
                )
                continue
            groups[entities, tuple(shared.items())].append(each)
        for (entities, values), members in groups.items():
            yield (
                NodeInput("", dict(entities), {k: v for k, v in values if k != "contrast"}),
                members,
            )

    def _add(self, node: ModelNode, inputs: Sequence[NodeInput]) -> None:
        found, failures = [], []
        for shared, members in self._groups(node, inputs):
            try:
                found.append(self._fitting(node, shared, members))
            except InputError as error:
                failures.append((shared, error))
        if failures and not found:
            raise failures[0][1]
        for shared, cause in failures:
            self.notes.append(f"{cause} So {name_of(shared)[:-1]} is left out of it.")
        if not any(each.contrasts for each in found):
            raise InputError(
                f"{node.where} tests nothing. Its inputs are "
                f"{listing({each.contrast for each in inputs})}."
            )
        self.fittings += [each for each in found if each.contrasts]
        self._outputs[node.name] = [
            out for each in found for out, c in each.contrasts.items() if c.test != "F"
        ]

    def _fitting(self, node: ModelNode, shared: NodeInput, members: list[NodeInput]) -> NodeGroup:
        where, notes = node.where, []
        design = higher_design(node, list(map(self._variables, members)))
        across = "sub" not in shared.entities and node.model.Type == "glm"
        rows: dict[Any, list[int]] = defaultdict(list)
        for index, (each, values) in enumerate(zip(members, design.matrix, strict=True)):
            if np.isnan(values).any():
                lacking = listing(np.array(design.columns)[np.isnan(values)])
                notes.append(
                    f"{where} leaves out sub-{each.entities.get('sub')}, who has no {lacking}."
                )
            else:  # one subject's runs are not independent subjects
                subject = each.entities.get("sub") if across else None
                rows[(subject, each.contrast, *values) if subject else index].append(index)
        if not rows:
            raise InputError(f"{where}: no input has all of its variables.")
        matrix = design.matrix[[own[0] for own in rows.values()]]
        unmade = dict(design.unmade)
        for contrast in design.contrasts:
            if (spots := blind_spots(matrix, contrast.weights).any(axis=0)).any():
                unmade[contrast.name] = InputError(
                    f"{where}: contrast {contrast.name!r} cannot be estimated, because the columns "
                    f"{listing(np.array(design.columns)[spots])} are collinear or empty."
                )
        design = replace(design, contrasts=[c for c in design.contrasts if c.name not in unmade])
        if unmade and not design.contrasts:
            raise next(iter(unmade.values()))
        inputs = [[members[index] for index in own] for own in rows.values()]
        outputs = {replace(shared, contrast=each.name): each for each in design.contrasts}
        named = dict(shared.entities) | {f"by{k}": _text(k, v) for k, v in shared.variables.items()}
        fitting = NodeGroup(
            node, inputs, matrix, outputs, named, notes, self._equal_variances, unmade
        )
        if "sub" not in shared.entities:
            notes += [*_inference_warnings(fitting, where), *design_warnings(design, matrix, where)]
        return fitting


def _inference_warnings(fitting: NodeGroup, where: str) -> list[str]:
    """Ways in which a test across subjects does not speak for a population."""
    if fitting.weighs_by_variance:
        return [
            f"{where} is fitted by fixed effects, as a meta node or a glm with no residuals is. "
            "Its tests speak for these subjects alone, not for a population."
        ]
    if not fitting.repeats_units or all(map(fitting.is_within_units, fitting.contrasts.values())):
        return []
    return [
        f"{where} takes several inputs of one subject for independent, so its p-values may be "
        "wrong. Contrast them in a Subject node first, or give each subject a column."
    ]


def name_of(shared: NodeInput) -> str:
    return "".join(
        f"{key}-{value}_" for key, value in {**shared.entities, **shared.variables}.items()
    )
