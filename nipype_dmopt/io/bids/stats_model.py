"""Read a BIDS Stats Model, and say which of its parts are run."""

from dataclasses import dataclass
from typing import Any

from ...errors import InputError, listing
from ..documents import read_json
from ..files import FilePath

_GROUP_BY = {
    "Run": ["run", "subject"],
    "Session": ["session", "subject", "contrast"],
    "Subject": ["subject", "contrast"],
    "Dataset": ["contrast"],
}


@dataclass(frozen=True)
class StatsModel:
    """`levels` are the higher levels at which a mean is asked for. `notes` name what is not run."""

    path: str
    filters: dict[str, Any]
    run_nodes: list[dict[str, Any]]
    levels: set[str]
    group_contrasts: list[str]
    notes: list[str]


def _capitalised(entry: dict[str, Any]) -> dict[str, Any]:
    return {key[:1].upper() + key[1:]: value for key, value in entry.items()}


def _upgrade_contrast(given: dict[str, Any]) -> dict[str, Any]:
    contrast = _capitalised(given)
    test = contrast.pop("Type", contrast.get("Test", "t"))
    if "Conditions" in contrast:
        contrast["Contrasts"] = contrast.pop("Conditions")
    return contrast | {"Test": {"T": "t", "FEMA": "t", "f": "F"}.get(test, test)}


def _upgrade_node(given: dict[str, Any], is_draft: bool) -> dict[str, Any]:
    node: dict[str, Any] = dict(given, Level=str(given.get("Level")).capitalize())
    if is_draft:
        node = {
            "Name": node["Level"].lower(),
            "GroupBy": _GROUP_BY.get(node["Level"]),
            "Model": {"X": [1]},
        } | node
    if isinstance(node.get("Transformations"), list):
        node["Transformations"] = {
            "Transformer": "pybids-transforms-v1",
            "Instructions": node["Transformations"],
        }
    if "Model" in node:
        node["Model"] = {"Type": "glm"} | node["Model"]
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
        model["Nodes"] = [_upgrade_node(node, is_draft) for node in model["Nodes"]]
    if "Input" in model:
        model["Input"] = {k: v if isinstance(v, list) else [v] for k, v in model["Input"].items()}
    return model


def _validated(path: FilePath) -> dict[str, Any]:
    from bsmschema.models import BIDSStatsModel

    content = read_json(path)
    try:
        model = _upgraded(content)
        BIDSStatsModel(**model)
    except (AttributeError, TypeError, ValueError) as error:
        causes = [
            f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in getattr(error, "errors", list)()
        ]
        raise InputError(
            f"{path} is not a valid BIDS Stats Model: {'; '.join(causes[:3]) or error}."
        ) from None
    return model


def _is_a_mean(node: dict[str, Any]) -> bool:
    plain_groups = (
        set(node["GroupBy"]) <= {"contrast", "subject", "session", "task"}
        and "contrast" in node["GroupBy"]
    )
    on_intercept = all(
        c["ConditionList"] in ([1], ["intercept"]) and c["Weights"] == [1]
        for c in node.get("Contrasts") or ()
    )
    return (
        node["Model"]["X"] in ([1], ["intercept"])
        and plain_groups
        and on_intercept
        and not node.get("Transformations")
    )


def _unused_parts(node: dict[str, Any]) -> list[str]:
    model = node["Model"]
    options = {key for key, value in (model.get("Options") or {}).items() if value is not None}
    parts = [f"Options.{key}" for key in sorted(options - {"HighPassFilterCutoffHz"})]
    parts += [key for key in ("Formula", "Software") if model.get(key)]
    return [f"Model node {node['Name']!r}: {listing(parts)} is not applied."] if parts else []


def read_stats_model(path: FilePath) -> StatsModel:
    model = _validated(path)
    run_nodes = [node for node in model["Nodes"] if node["Level"] == "Run"]
    if not run_nodes:
        raise InputError(f"{path} has no node whose Level is Run.")
    notes, levels, tested = [], set(), []
    for node in model["Nodes"]:
        notes += _unused_parts(node)
        filters = [
            edge.get("Filter") or {}
            for edge in model.get("Edges") or ()
            if edge["Destination"] == node["Name"]
        ]
        if node["Level"] == "Run":
            continue
        if not _is_a_mean(node):
            notes.append(
                f"Model node {node['Name']!r} ({node['Level']}) is not run: above the run level, "
                "only the mean of each contrast is computed, with no transformations."
            )
            continue
        levels.add(node["Level"])
        named = [name for each in filters for name in each.get("contrast", ())]
        named = named or (node.get("DummyContrasts") or {}).get("Contrasts") or []
        if node["Level"] == "Dataset":
            tested += [name for name in named if name != 1]
        elif node["Model"]["Type"] != "meta":
            notes.append(f"Model node {node['Name']!r} is run as fixed effects over runs.")
        if others := [key for each in filters for key in each if key != "contrast"]:
            notes.append(
                f"The filter on {listing(others)} into model node {node['Name']!r} is not applied."
            )
    return StatsModel(str(path), model.get("Input") or {}, run_nodes, levels, tested, notes)
