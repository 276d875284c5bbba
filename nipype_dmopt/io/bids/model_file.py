"""Read a Stats Model's JSON, in today's standard, its drafts or bidspm's dialect, into records.

The JSON is first rewritten in today's spelling, and then checked by bsmschema. A draft has `Steps`
where the standard has `Nodes`. Any other *step* here is an instruction of a node's Transformations.
bidspm's dialect has bids-matlab as its transformer, hence `is_matlab`. `notes` collects warnings.
"""

import re
from typing import TYPE_CHECKING, Any

from ...errors import InputError
from ..documents import read_json
from ..files import FilePath
from .model_keys import known_part, pybids_keys, unknown_keys
from .model_node import ModelNode

if TYPE_CHECKING:
    from bsmschema.models import BIDSStatsModel

# Drafts of the standard have no GroupBy, so each level gets its usual one.
_DRAFT_GROUP_BY = {
    "Run": ["run", "subject"],
    "Session": ["session", "subject", "contrast"],
    "Subject": ["subject", "contrast"],
    "Dataset": ["contrast"],
}
# What a level is grouped by, whether or not its GroupBy says so.
_IMPLIED_GROUP_BY = {"Run": ["subject"], "Session": ["subject", "session"], "Subject": ["subject"]}
_WITHIN_SUBJECT = ("Session", "Subject")  # the levels that combine one subject's runs
_OLD_TESTS = {"T": "t", "FEMA": "t", "f": "F"}
_PYBIDS = "pybids-transforms-v1"
_MOST_CAUSES = 3  # of the schema's complaints in one message; a round choice


def _upper_first(word: str) -> str:
    """A word with a capital, and unlike with `str.capitalize`, the rest as it was."""
    return word[:1].upper() + word[1:]


def _with_capital_keys(entry: dict[str, Any]) -> dict[str, Any]:
    return {_upper_first(key): value for key, value in entry.items()}


def _instructions(node: dict[str, Any]) -> list[dict[str, Any]]:
    """A node's instructions, with the capitals in keys and names that pybids does not insist on."""
    transformations = node.get("Transformations") or {}
    steps = []
    for instruction in transformations.get("Instructions", ()):
        step = _with_capital_keys(instruction)
        step["Name"] = _upper_first(str(step.get("Name")))
        steps.append(step)
    return steps


def _upgrade_contrast(entry: dict[str, Any]) -> dict[str, Any]:
    """A contrast, or a node's dummy contrasts, in today's spelling."""
    contrast = _with_capital_keys(entry)
    test = contrast.pop("Type", contrast.get("Test", "t"))
    if "Conditions" in contrast:
        contrast["Contrasts"] = contrast.pop("Conditions")
    contrast["Test"] = _OLD_TESTS.get(test, test)
    return contrast


def _draft_defaults(node: dict[str, Any]) -> dict[str, Any]:
    """The keys that today's standard requires of a node, and that a draft may leave out."""
    level = node["Level"]
    group_by = _DRAFT_GROUP_BY.get(level, [])
    if level != "Run":
        predictors = node.get("Model", {}).get("X", [1])
        if predictors != [1]:  # they may name several incoming contrasts
            group_by = [key for key in group_by if key != "contrast"]
    return {"Name": level.lower(), "GroupBy": group_by, "Model": {"X": [1]}}


def _upgrade_model(entry: dict[str, Any], level: str) -> dict[str, Any]:
    """A node's `Model` with a `Type`, and with 1 for any other spelling of the intercept."""
    default_type = "meta" if level in _WITHIN_SUBJECT else "glm"
    model: dict[str, Any] = {"Type": default_type} | entry
    predictors = []
    for predictor in model.get("X", ()):
        if predictor in ("1", "intercept"):
            predictor = 1
        predictors.append(predictor)
    model["X"] = predictors
    return model


def _upgrade_node(entry: dict[str, Any], *, is_draft: bool) -> dict[str, Any]:
    """A node in today's spelling."""
    level = str(entry.get("Level")).capitalize()
    node: dict[str, Any] = dict(entry, Level=level)
    if is_draft:
        node = _draft_defaults(node) | node
    if isinstance(node.get("Transformations"), list):
        node["Transformations"] = {"Transformer": _PYBIDS, "Instructions": node["Transformations"]}
    if "Model" in node:
        node["Model"] = _upgrade_model(node["Model"], level)
    if "Contrasts" in node:
        node["Contrasts"] = [_upgrade_contrast(contrast) for contrast in node["Contrasts"]]
    if "DummyContrasts" in node:
        dummies = node["DummyContrasts"]
        if dummies is True:
            dummies = {}
        node["DummyContrasts"] = _upgrade_contrast(dummies)
    return node


def _pass_on_transformations(draft_steps: list[Any], nodes: list[dict[str, Any]]) -> None:
    """Move the instructions of a draft's higher step with no model to the step after it."""
    for draft_step, node, next_node in zip(draft_steps, nodes, nodes[1:], strict=False):
        if node["Level"] == "Run" or "Model" in draft_step:
            continue
        if node.get("Transformations"):
            instructions = _instructions(node) + _instructions(next_node)
            transformations = node.pop("Transformations")
            next_node["Transformations"] = transformations | {"Instructions": instructions}


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """A model in today's spelling, also if it follows a draft, as FitLins' examples still do."""
    model = dict(content)
    is_draft = "Steps" in content
    if is_draft:
        model["BIDSModelVersion"] = "1.0.0"
        model["Nodes"] = model.pop("Steps")
    if "Nodes" in model:
        model["Nodes"] = [_upgrade_node(node, is_draft=is_draft) for node in model["Nodes"]]
    if is_draft:
        _pass_on_transformations(content["Steps"], model["Nodes"])
    if "Input" in model:
        filters = {}
        for name, value in model["Input"].items():
            filters[name] = value if isinstance(value, list) else [value]
        model["Input"] = filters
    return model


def _take_dialect(node: dict[str, Any], notes: list[str]) -> bool:
    """Whether a node is in bidspm's dialect.

    Its transformer is renamed in place to pybids', which is the only one that the schema accepts.
    """
    transformations = node.get("Transformations")
    if not transformations:
        return "ParametricModulations" in str(node.get("Model"))
    transformer = transformations.get("Transformer", _PYBIDS)
    if transformer == _PYBIDS:
        return False
    is_matlab = bool(re.match("bidspm|bids.matlab|cpp.spm", transformer))
    if not is_matlab:
        notes.append(
            f"Model node {node.get('Name')!r}: the transformer {transformer!r} is unknown, so its "
            "instructions are read as pybids'."
        )
    transformations["Transformer"] = _PYBIDS
    return is_matlab


def _known_instructions(
    node: dict[str, Any], notes: list[str], *, is_matlab: bool
) -> tuple[dict[str, Any], ...]:
    """A node's instructions, without the keys that its transformer does not know."""
    steps = _instructions(node)
    if not steps:
        return ()
    from .matlab_transforms import matlab_keys

    keys_of = matlab_keys if is_matlab else pybids_keys
    where = f"Model node {node['Name']!r}"
    known_steps = []
    for step in steps:
        known_steps.append(known_part(step, keys_of(step["Name"]), where, notes))
    return tuple(known_steps)


def _cause_of(error: Exception) -> str:
    """The schema's first complaints, each with its place in the model; else the error's text."""
    if not hasattr(error, "errors"):  # only pydantic's has them
        return str(error)
    causes = []
    for complaint in error.errors()[:_MOST_CAUSES]:
        place = ".".join(map(str, complaint["loc"]))
        causes.append(f"{place}: {complaint['msg']}")
    return "; ".join(causes) or str(error)


def read_nodes(path: FilePath, notes: list[str]) -> tuple["BIDSStatsModel", list[ModelNode]]:
    """The checked model and its nodes. `notes` gets a warning for each unknown key."""
    from bsmschema.models import BIDSStatsModel

    content = read_json(path)
    try:
        model = _upgraded(content)
        are_matlab = [_take_dialect(entry, notes) for entry in model.get("Nodes", ())]
        checked = BIDSStatsModel(**model)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a valid BIDS Stats Model: {_cause_of(error)}.") from None
    notes += unknown_keys(model)
    nodes = []
    for entry, node, is_matlab in zip(model["Nodes"], checked.Nodes, are_matlab, strict=True):
        group_by = node.GroupBy + _IMPLIED_GROUP_BY.get(node.Level, [])
        nodes.append(
            ModelNode.of(
                node,
                group_by=tuple(dict.fromkeys(group_by)),
                instructions=_known_instructions(entry, notes, is_matlab=is_matlab),
                is_draft="Steps" in content,
                is_matlab=is_matlab,
                is_fixed_effects=any(are_matlab) and node.Level in _WITHIN_SUBJECT,
            )
        )
    return checked, nodes
