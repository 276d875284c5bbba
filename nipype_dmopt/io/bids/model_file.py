"""Read a Stats Model's JSON, in today's standard, its drafts or bidspm's dialect, into records."""

import re
from typing import TYPE_CHECKING, Any

from ...errors import InputError
from ..documents import read_json
from ..files import FilePath
from .model_keys import known_part, pybids_keys, unknown_keys
from .model_node import ModelNode

if TYPE_CHECKING:
    from bsmschema.models import BIDSStatsModel

_GROUP_BY = {
    "Run": ["run", "subject"],
    "Session": ["session", "subject", "contrast"],
    "Subject": ["subject", "contrast"],
    "Dataset": ["contrast"],
}
_IMPLIED = {"Run": ["subject"], "Session": ["subject", "session"], "Subject": ["subject"]}
_PYBIDS = "pybids-transforms-v1"


def _instructions(node: dict[str, Any]) -> list[dict[str, Any]]:
    """With their keys and names in capitals, which pybids does not insist on."""
    steps = map(_capitalised, (node.get("Transformations") or {}).get("Instructions", ()))
    return [
        step | {"Name": str(step.get("Name"))[:1].upper() + str(step.get("Name"))[1:]}
        for step in steps
    ]


def _capitalised(entry: dict[str, Any]) -> dict[str, Any]:
    return {key[:1].upper() + key[1:]: value for key, value in entry.items()}


def _upgrade_contrast(given: dict[str, Any]) -> dict[str, Any]:
    contrast = _capitalised(given)
    test = contrast.pop("Type", contrast.get("Test", "t"))
    if "Conditions" in contrast:
        contrast["Contrasts"] = contrast.pop("Conditions")
    return contrast | {"Test": {"T": "t", "FEMA": "t", "f": "F"}.get(test, test)}


def _upgrade_node(given: dict[str, Any], *, is_draft: bool) -> dict[str, Any]:
    node: dict[str, Any] = dict(given, Level=str(given.get("Level")).capitalize())
    if is_draft:
        group_by = _GROUP_BY.get(node["Level"], [])
        if node["Level"] != "Run" and node.get("Model", {}).get("X", [1]) != [1]:
            group_by = [key for key in group_by if key != "contrast"]
        node = {"Name": node["Level"].lower(), "GroupBy": group_by, "Model": {"X": [1]}} | node
    if isinstance(node.get("Transformations"), list):
        node["Transformations"] = {"Transformer": _PYBIDS, "Instructions": node["Transformations"]}
    if "Model" in node:
        within = node["Level"] in ("Session", "Subject")
        node["Model"] = {"Type": "meta" if within else "glm"} | node["Model"]
        node["Model"]["X"] = [
            1 if x in ("1", "intercept") else x for x in node["Model"].get("X", ())
        ]
    if "Contrasts" in node:
        node["Contrasts"] = [_upgrade_contrast(each) for each in node["Contrasts"]]
    if "DummyContrasts" in node:
        node["DummyContrasts"] = _upgrade_contrast(
            {} if node["DummyContrasts"] is True else node["DummyContrasts"]
        )
    return node


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """Drafts of the standard, which FitLins' examples still follow, in today's spelling."""
    model, is_draft = dict(content), "Steps" in content
    if is_draft:
        model |= {"BIDSModelVersion": "1.0.0", "Nodes": model.pop("Steps")}
    if "Nodes" in model:
        model["Nodes"] = [_upgrade_node(node, is_draft=is_draft) for node in model["Nodes"]]
    for step, node, following in zip(
        content.get("Steps", ()), model.get("Nodes", ()), model.get("Nodes", ())[1:], strict=False
    ):
        if node["Level"] != "Run" and "Model" not in step and node.get("Transformations"):
            steps = _instructions(node) + _instructions(following)  # they are for the next step
            following["Transformations"] = node.pop("Transformations") | {"Instructions": steps}
    if "Input" in model:
        model["Input"] = {k: v if isinstance(v, list) else [v] for k, v in model["Input"].items()}
    return model


def _take_dialect(node: dict[str, Any], notes: list[str]) -> bool:
    """Whether a node's transformer is bids-matlab's. It gets the one name that the schema knows."""
    if not (steps := node.get("Transformations")):
        return "ParametricModulations" in str(node.get("Model"))
    if (name := steps.get("Transformer", _PYBIDS)) == _PYBIDS:
        return False
    if not (is_matlab := bool(re.match("bidspm|bids.matlab|cpp.spm", name))):
        notes.append(
            f"Model node {node.get('Name')!r}: the transformer {name!r} is unknown, so its "
            "instructions are read as pybids'."
        )
    steps["Transformer"] = _PYBIDS
    return is_matlab


def _known_instructions(
    node: dict[str, Any], notes: list[str], *, is_matlab: bool
) -> tuple[dict[str, Any], ...]:
    if not (steps := _instructions(node)):
        return ()
    from .matlab_transforms import keys_of

    keys, where = keys_of if is_matlab else pybids_keys, f"Model node {node['Name']!r}"
    return tuple(known_part(step, keys(step["Name"]), where, notes) for step in steps)


def read_nodes(path: FilePath, notes: list[str]) -> tuple["BIDSStatsModel", list[ModelNode]]:
    """The checked model and its nodes. `notes` gets a warning for each unknown key."""
    from bsmschema.models import BIDSStatsModel

    content = read_json(path)
    try:
        model = _upgraded(content)
        dialects = [_take_dialect(node, notes) for node in model.get("Nodes", ())]
        checked = BIDSStatsModel(**model)
    except (AttributeError, TypeError, ValueError) as error:
        causes = [
            f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in getattr(error, "errors", list)()
        ]
        raise InputError(
            f"{path} is not a valid BIDS Stats Model: {'; '.join(causes[:3]) or error}."
        ) from None
    notes += unknown_keys(model)
    nodes = []
    for given, node, is_matlab in zip(model["Nodes"], checked.Nodes, dialects, strict=True):
        nodes.append(
            ModelNode.of(
                node,
                group_by=tuple(dict.fromkeys(node.GroupBy + _IMPLIED.get(node.Level, []))),
                instructions=_known_instructions(given, notes, is_matlab=is_matlab),
                is_draft="Steps" in content,
                is_matlab=is_matlab,
                is_fixed_effects=any(dialects) and node.Level in ("Session", "Subject"),
            )
        )
    return checked, nodes
