"""Lay out a Stats Model's nodes above the run level: which inputs meet, under which design.

The model is a BIDS Stats Model. An *input* is one contrast's estimate, from a run or from an
earlier node. A node's GroupBy splits its inputs into *groups*, each of which is one regression, and
their contrasts are inputs to later nodes. Only `variance_groups` means groups of subjects. No map
is read here: nodes.py does the fitting.
"""

import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...arrays import Array, decompose
from ...errors import InputError, listing
from ...inference.design import variance_groups
from ...io.bids.higher_design import HigherContrast, StatsModelDesign, higher_design
from ...io.bids.layout import LONG_NAMES
from ...io.bids.model_node import ModelNode
from ...io.bids.participants import StudyVariables, is_missing
from ...io.bids.stats_model import StatsModel
from ...io.inheritance import entity_value
from ...io.tables.slips import level_notes
from ...model.contrasts import blind_spots
from .design_checks import design_warnings, spans

_POOLED = ("sub", "ses", "run", "dir")  # other entities keep inputs apart, unless a node uses them
_MAY_BE_ABSENT = ("run", "session")  # a node may group by these, even where no file name has them
_SPELLED_OUT = {short: name for name, short in LONG_NAMES.items()}
_MOST_NAMED = 40  # variables in one message


@dataclass(frozen=True, eq=False)
class NodeInput:
    """One contrast of one run, or of one group of an earlier node."""

    contrast: str
    entities: Mapping[str, str]  # as in file names
    variables: Mapping[str, Any] = field(default_factory=dict)  # those that it was grouped by


@dataclass(frozen=True, eq=False)
class NodeGroup:
    """One group of a node. Each row of `matrix` has one input, or several to combine first.

    `matrix` is the design (rows × columns). The key of each of the `contrasts` is the input that it
    becomes for later nodes. `entities` are those that all inputs share, and `notes` are warnings. A
    *unit* is what the rows are independent between: a subject, or in a node within a subject, a
    session and run.
    """

    node: ModelNode
    rows: list[list[NodeInput]]
    matrix: Array
    contrasts: dict[NodeInput, HigherContrast]
    entities: Mapping[str, str]
    notes: list[str]
    equal_variances: bool = False
    unmade: Mapping[str, InputError] = field(default_factory=dict)  # contrasts, and why not

    @property
    def inputs(self) -> list[NodeInput]:
        """The inputs of all rows, in one list."""
        return [node_input for row in self.rows for node_input in row]

    @property
    def is_across_subjects(self) -> bool:
        """Whether the group is not that of one subject."""
        return "sub" not in self.entities

    @property
    def units(self) -> list[list[int]]:
        """The rows of each subject; or in a node within a subject, of each session and run."""
        keys = ("sub",) if self.is_across_subjects else ("ses", "run", "dir")
        rows_by_unit: dict[object, list[int]] = defaultdict(list)
        for index, row in enumerate(self.rows):
            entities = row[0].entities
            if "sub" in entities:
                unit = tuple(entities.get(key) for key in keys)
                rows_by_unit[unit].append(index)
            else:  # it is already a result across subjects, and a unit by itself
                rows_by_unit[index].append(index)
        return list(rows_by_unit.values())

    @property
    def has_one_row_a_unit(self) -> bool:
        """Whether no unit has several rows."""
        return len(self.units) == len(self.rows)

    @property
    def owners(self) -> Array:
        """The number of each row's unit."""
        owners = np.zeros(len(self.rows), int)
        for number, rows in enumerate(self.units):
            owners[rows] = number
        return owners

    @property
    def is_paired(self) -> bool:
        """Whether every contrast is one within units."""
        return all(self.is_within_units(contrast) for contrast in self.contrasts.values())

    @property
    def can_spare_subjects(self) -> bool:
        """Whether a location that some subjects lack can be tested on the others."""
        if not self.is_across_subjects or self.weighs_by_variance:
            return False
        return self.has_one_row_a_unit or self.is_paired

    @property
    def repeats_units(self) -> bool:
        """Whether a unit has several rows, and no column of its own to take up what they share."""
        if self.has_one_row_a_unit:
            return False
        units = self.units
        indicators = np.zeros((len(units), len(self.rows)))
        for number, rows in enumerate(units):
            indicators[number, rows] = 1
        return not spans(self.matrix, indicators.T)

    def is_within_units(self, contrast: HigherContrast) -> bool:
        """Say whether each of several repeated units gives this t contrast alone, as in a pair."""
        if not self.repeats_units or len(self.units) < 2 or contrast.test == "F":
            return False
        for rows in self.units:
            if blind_spots(self.matrix[rows], contrast.weights).any():
                return False
        return True

    def variance_groups(self, contrast: HigherContrast) -> Array | None:
        """Number each subject's group, for a test of independent subjects in several groups."""
        if self.equal_variances or not self.is_across_subjects or not self.has_one_row_a_unit:
            return None
        groups = variance_groups(self.matrix, contrast.weights)
        if not groups.any():
            return None
        return groups

    @property
    def dof(self) -> int:
        """The residuals' degrees of freedom: the design's rows less its rank."""
        basis, _ = decompose(self.matrix)
        return len(self.matrix) - basis.shape[1]

    @property
    def weighs_by_variance(self) -> bool:
        """Whether it is fitted by fixed effects.

        A glm that has no residuals is fitted so too, since its inputs' variances are all that there
        is.
        """
        return self.node.model.Type == "meta" or self.node.is_fixed_effects or not self.dof


def _as_text(key: str, value: Any) -> str:
    """Write a variable's value as an entity's, so that 1, 1.0 and "1" are the same."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return entity_value(LONG_NAMES.get(key, key), value)


def _spelled_out(key: str) -> str:
    """Return the name that a model has for an entity's key, such as "subject" for "sub"."""
    return _SPELLED_OUT.get(key, key)


def _name_of(shared: NodeInput) -> str:
    """Name a group by the entities and variables that its inputs share."""
    values = {**shared.entities, **shared.variables}
    return "_".join(f"{key}-{value}" for key, value in values.items())


def _design_rows(
    node: ModelNode, design: StatsModelDesign, members: Sequence[NodeInput], *, merge_runs: bool
) -> tuple[list[list[int]], list[str]]:
    """Return the indices of the `members` in each row to fit, and warnings of those left out.

    With `merge_runs`, a subject's inputs of one contrast share a row where their variables agree.
    """
    rows: dict[object, list[int]] = defaultdict(list)
    notes = []
    for index, (member, values) in enumerate(zip(members, design.matrix, strict=True)):
        subject = member.entities.get("sub")
        is_lacking = np.isnan(values)
        if is_lacking.any():
            lacking = listing(np.array(design.columns)[is_lacking])
            notes.append(f"{node.where} leaves out sub-{subject}, who has no {lacking}.")
        elif merge_runs and subject:
            rows[(subject, member.contrast, *values)].append(index)
        else:
            rows[index].append(index)
    if not rows:
        raise InputError(f"{node.where}: no input has all of its variables.")
    return list(rows.values()), notes


def _without_inestimable(
    node: ModelNode, design: StatsModelDesign, matrix: Array
) -> tuple[StatsModelDesign, dict[str, InputError]]:
    """Drop the contrasts that the fitted `matrix` cannot estimate, or refuse if that is all.

    Also returns, for each contrast that cannot be made for any reason, why not.
    """
    unmade = dict(design.unmade)
    for contrast in design.contrasts:
        is_blind = blind_spots(matrix, contrast.weights).any(axis=0)
        if is_blind.any():
            columns = listing(np.array(design.columns)[is_blind])
            unmade[contrast.name] = InputError(
                f"{node.where}: contrast {contrast.name!r} cannot be estimated, because the "
                f"columns {columns} are collinear or empty."
            )
    estimable = [contrast for contrast in design.contrasts if contrast.name not in unmade]
    if unmade and not estimable:
        raise next(iter(unmade.values()))
    return replace(design, contrasts=estimable), unmade


def _inference_warnings(group: NodeGroup) -> list[str]:
    """Warn of the ways in which a test across subjects does not speak for a population."""
    where = group.node.where
    if group.weighs_by_variance:
        return [
            f"{where} is fitted by fixed effects, as a meta node or a glm with no residuals is. "
            "Its tests speak for these subjects alone, not for a population."
        ]
    if not group.repeats_units or group.is_paired:
        return []
    return [
        f"{where} takes several inputs of one subject for independent, so its p-values may be "
        "wrong. Contrast them in a Subject node first, or give each subject a column."
    ]


class ModelGraph:
    """Every `NodeGroup` of a model, in order, as `node_groups`.

    It starts from the `runs`' contrasts, by their node's name. In every node, inputs that differ in
    an entity of `apart` go to different groups.
    """

    def __init__(
        self,
        model: StatsModel,
        runs: Mapping[str, Sequence[NodeInput]],
        study: StudyVariables,
        apart: Sequence[str] = (),
        *,
        equal_variances: bool = False,
    ) -> None:
        self.model = model
        self.node_groups: list[NodeGroup] = []
        self.notes: list[str] = []
        self._study = study
        self._apart = apart
        self._equal_variances = equal_variances
        self._outputs = {name: list(inputs) for name, inputs in runs.items()}  # by node
        for node in model.run_nodes:
            if "run" not in node.group_by:  # it pools its runs, which are fitted one by one
                self._add_groups(node.pooling(), self._outputs.pop(node.name))

    def add(self, node: ModelNode) -> None:
        """Add a node whose sources are there already.

        It refuses a node of which no group can be fitted, and otherwise notes those that cannot.
        """
        inputs = []
        for source, edge_filter in self.model.sources[node.name]:
            for node_input in self._outputs[source]:
                if self._passes(node_input, edge_filter):
                    inputs.append(node_input)
        if not inputs:
            raise InputError(
                f"{node.where} gets no inputs. Check its edges' filters, "
                "and that its sources have t contrasts."
            )
        self._note_typos(node)
        self._add_groups(node, list(dict.fromkeys(inputs)))  # two edges may pass the same input

    def _note_typos(self, node: ModelNode) -> None:
        """Note likely typos in the study's variables that a node or its edges name.

        They are looked for before any filter, which would drop the very values that are mistyped.
        """
        edges = self.model.sources[node.name]
        text = node.text + json.dumps(edges, ensure_ascii=False)
        words = set(re.findall(r"\w+", text))
        sessions = {}  # each subject's, once
        for source, _ in edges:
            for node_input in self._outputs[source]:
                entities = node_input.entities
                session = {key: entities[key] for key in ("sub", "ses") if key in entities}
                sessions[tuple(session.items())] = session
        rows = [self._study.of(session) for session in sessions.values()]
        variables = {name for row in rows for name in row}
        for name in sorted(words & variables):
            self.notes += level_notes(name, (row.get(name) for row in rows))
            self.notes += self._study.codes.get(name, [])

    def _variables(self, node_input: NodeInput) -> dict[str, Any]:
        """Return all that a model may name of an input. Later sources override earlier ones."""
        variables = dict(self._study.of(node_input.entities))
        for key, value in node_input.entities.items():
            variables[_spelled_out(key)] = entity_value(key, value)
        variables.update(node_input.variables)
        variables["contrast"] = node_input.contrast
        return variables

    def _passes(self, node_input: NodeInput, edge_filter: Mapping[str, Any]) -> bool:
        """Say whether an input has one of the allowed values for every key of an edge's filter."""
        variables = self._variables(node_input)
        for key, allowed in edge_filter.items():
            spellings = {_as_text(key, variables.get(key))}
            if key == "contrast":  # bidspm names that of `trial_type.go` by the level alone
                spellings.add(node_input.contrast.removeprefix("trial_type."))
            if not isinstance(allowed, list):
                allowed = [allowed]
            if not spellings & {_as_text(key, value) for value in allowed}:
                return False
        return True

    def _check_group_by(self, node: ModelNode, inputs: Sequence[NodeInput]) -> None:
        """Refuse a node that groups by a variable which none of its inputs has."""
        known = {name for node_input in inputs for name in self._variables(node_input)}
        unknown = set(node.group_by).difference(known, _MAY_BE_ABSENT)
        if unknown:
            raise InputError(
                f"{node.where} groups by {listing(sorted(unknown))}, and "
                f"its inputs have only {listing(sorted(known), _MOST_NAMED)}."
            )

    def _grouping_variables(self, node: ModelNode, node_input: NodeInput) -> dict[str, Any]:
        """Return an input's values of what a node groups by, other than entities."""
        variables = self._variables(node_input)
        entity_names = [_spelled_out(key) for key in node_input.entities]
        values = {}
        for name in node.group_by:
            if name not in entity_names and name not in _MAY_BE_ABSENT:
                values[name] = variables.get(name)
        return values

    def _split(
        self, node: ModelNode, inputs: Sequence[NodeInput]
    ) -> list[tuple[NodeInput, list[NodeInput]]]:
        """Split a node's inputs into groups. Each is a pair: what they share, and the inputs."""
        design_text = node.design_text
        grouping_keys = [LONG_NAMES.get(name, name) for name in node.group_by]
        grouping_keys += self._apart

        def keeps_apart(key: str) -> bool:
            is_in_design = f'"{_spelled_out(key)}"' in design_text
            return key in grouping_keys or not (key in _POOLED or is_in_design)

        self._check_group_by(node, inputs)
        members_by_key = defaultdict(list)
        for node_input in inputs:
            values = self._grouping_variables(node, node_input)
            lacking = [name for name, value in values.items() if is_missing(value)]
            if lacking:
                self.notes.append(
                    f"{node.where} leaves out "
                    f"sub-{node_input.entities.get('sub')}, who has no {listing(lacking)}."
                )
                continue
            entities = []
            for key, value in node_input.entities.items():
                if keeps_apart(key):
                    entities.append((key, value))
            members_by_key[tuple(entities), tuple(values.items())].append(node_input)

        groups = []
        for (shared_entities, shared_values), members in members_by_key.items():
            variables = dict(shared_values)
            variables.pop("contrast", None)  # each output has a contrast of its own
            groups.append((NodeInput("", dict(shared_entities), variables), members))
        return groups

    def _add_groups(self, node: ModelNode, inputs: Sequence[NodeInput]) -> None:
        """Add a node's groups, and offer their contrasts, but for F tests, to later nodes."""
        groups = []
        failures = []
        for shared, members in self._split(node, inputs):
            try:
                groups.append(self._lay_out(node, shared, members))
            except InputError as error:
                failures.append((shared, error))
        if failures and not groups:
            _, first_error = failures[0]
            raise first_error
        for shared, cause in failures:
            self.notes.append(f"{cause} So {_name_of(shared)} is left out of it.")

        groups = [group for group in groups if group.contrasts]
        if not groups:
            contrasts = sorted({node_input.contrast for node_input in inputs})
            raise InputError(f"{node.where} tests nothing. Its inputs are {listing(contrasts)}.")
        self.node_groups += groups
        outputs = []
        for group in groups:
            for output, contrast in group.contrasts.items():
                if contrast.test != "F":
                    outputs.append(output)
        self._outputs[node.name] = outputs

    def _lay_out(self, node: ModelNode, shared: NodeInput, members: list[NodeInput]) -> NodeGroup:
        """Build the design and the contrasts of one group, whose `members` have `shared` values."""
        design = higher_design(node, [self._variables(member) for member in members])
        # One subject's runs are not independent subjects.
        merge_runs = "sub" not in shared.entities and node.model.Type == "glm"
        indices_by_row, notes = _design_rows(node, design, members, merge_runs=merge_runs)
        matrix = design.matrix[[indices[0] for indices in indices_by_row]]
        design, unmade = _without_inestimable(node, design, matrix)

        rows = []
        for indices in indices_by_row:
            rows.append([members[index] for index in indices])
        contrasts = {}
        for contrast in design.contrasts:
            output = replace(shared, contrast=contrast.name)
            contrasts[output] = contrast
        entities = dict(shared.entities)
        for name, value in shared.variables.items():
            entities[f"by{name}"] = _as_text(name, value)
        group = NodeGroup(
            node=node,
            rows=rows,
            matrix=matrix,
            contrasts=contrasts,
            entities=entities,
            notes=notes,
            equal_variances=self._equal_variances,
            unmade=unmade,
        )
        if group.is_across_subjects:
            group.notes.extend(_inference_warnings(group))
            group.notes.extend(design_warnings(design, matrix, node.where))
        return group
