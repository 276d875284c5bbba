"""Read a BIDS Stats Model, and say which of its parts are run."""

import re
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from ...errors import InputError, listing
from ..documents import read_json
from ..files import FilePath
from .model_keys import known_part, pybids_keys, unknown_keys

_GROUP_BY = {
    "Run": ["run", "subject"],
    "Session": ["session", "subject", "contrast"],
    "Subject": ["subject", "contrast"],
    "Dataset": ["contrast"],
}
_IMPLIED = {"Run": ["subject"], "Session": ["subject", "session"], "Subject": ["subject"]}
_IDLE_OPTIONS = ("Aggregate", "LowPassFilterCutoffHz", "Mask", "ReplaceVariables")
_PYBIDS = "pybids-transforms-v1"
_SPM_DERIVATIVES = {"Temporal": "+derivative", "TemporalDispersion": "+derivative+dispersion"}
_SHORTEST_PERIOD = 32.0  # seconds; a high-pass at less removes much of any response
_HRFS = {"": "canonical", "+derivative": "derivative", "+derivative+dispersion": "dispersion"}


@dataclass(frozen=True)
class StatsModel:
    """`higher` nodes are in an order in which they can run. `notes` name what is not applied.

    `sources` has each node's incoming edges, as the source's name and a filter.
    """

    path: str
    filters: dict[str, Any]
    run_nodes: list[dict[str, Any]]
    higher: list[dict[str, Any]]
    sources: dict[str, list[tuple[str, dict[str, Any]]]]
    notes: list[str]

    def _parents(self, node: dict[str, Any]) -> list[dict[str, Any]]:
        names = [name for name, _ in self.sources[node["Name"]]]
        return [each for each in self.higher if each["Name"] in names]

    def is_within_subjects(self, node: dict[str, Any]) -> bool:
        return "subject" in node["GroupBy"] and all(
            map(self.is_within_subjects, self._parents(node))
        )

    def only_combines_runs(self, node: dict[str, Any]) -> bool:
        """Whether its maps are the fixed effects that every fit writes."""
        filtered = {key for _, each in self.sources[node["Name"]] for key in each}
        return (
            is_a_mean(node)
            and node["Model"]["Type"] == "meta"
            and {"subject"} <= set(node["GroupBy"]) <= {"subject", "session", "task", "contrast"}
            and filtered <= {"contrast"}
            and all(map(self.only_combines_runs, self._parents(node)))
        )

    @property
    def mixes_contrasts(self) -> bool:
        """Whether a node above the run level can take several contrasts of one run together."""
        return any("contrast" not in node["GroupBy"] for node in self.higher)

    @property
    def common_filters(self) -> dict[str, Any]:
        """What every edge that leaves a run node asks of its inputs."""
        runs = {node["Name"] for node in self.run_nodes}
        edges = [each for own in self.sources.values() for source, each in own if source in runs]
        first = edges[0] if edges else {}
        return {k: v for k, v in first.items() if all(each.get(k) == v for each in edges)}

    @property
    def combines(self) -> set[str]:
        """Within which the runs' fixed effects are asked for: "session", "subject" or both."""
        nodes = [
            *filter(self.only_combines_runs, self.higher),
            *(n for n in self.run_nodes if "run" not in n["GroupBy"]),
        ]
        return {"session" if "session" in node["GroupBy"] else "subject" for node in nodes}


def is_a_mean(node: dict[str, Any]) -> bool:
    plain = node["Model"]["X"] == [1] and not node["Model"].get("Formula")
    return plain and "contrast" in node["GroupBy"] and not node.get("Contrasts")


def instructions_of(node: dict[str, Any]) -> list[dict[str, Any]]:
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


def _upgrade_node(given: dict[str, Any], is_draft: bool) -> dict[str, Any]:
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
        model["Nodes"] = [_upgrade_node(node, is_draft) for node in model["Nodes"]]
    for step, node, following in zip(
        content.get("Steps", ()), model.get("Nodes", ()), model.get("Nodes", ())[1:], strict=False
    ):
        if node["Level"] != "Run" and "Model" not in step and node.get("Transformations"):
            steps = instructions_of(node) + instructions_of(following)  # they are for the next step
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


def _validated(path: FilePath, notes: list[str]) -> dict[str, Any]:
    from bsmschema.models import BIDSStatsModel

    content = read_json(path)
    try:
        model = _upgraded(content)
        dialects = [_take_dialect(node, notes) for node in model.get("Nodes", ())]
        BIDSStatsModel(**model)
    except (AttributeError, TypeError, ValueError) as error:
        causes = [
            f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in getattr(error, "errors", list)()
        ]
        raise InputError(
            f"{path} is not a valid BIDS Stats Model: {'; '.join(causes[:3]) or error}."
        ) from None
    notes += unknown_keys(model)
    for node, is_matlab in zip(model["Nodes"], dialects, strict=True):
        implied = _IMPLIED.get(node["Level"], [])
        if steps := instructions_of(node):
            from .matlab_transforms import keys_of

            keys, where = keys_of if is_matlab else pybids_keys, f"Model node {node['Name']!r}"
            node["Transformations"]["Instructions"] = [
                known_part(step, keys(step["Name"]), where, notes) for step in steps
            ]
        node |= {
            "GroupBy": list(dict.fromkeys(node["GroupBy"] + implied)),
            "is_draft": "Steps" in content,
            "is_matlab": is_matlab,
        }
    return model


def _unused_parts(node: dict[str, Any]) -> list[str]:
    model = node["Model"]
    options = {key for key, value in (model.get("Options") or {}).items() if value is not None}
    parts = [f"Options.{key}" for key in _IDLE_OPTIONS if key in options]
    used = {
        "SPM.Description",
        "SPM.HRFderivatives",
        *["SPM.ParametricModulations"] * node["is_matlab"],
    }
    settings = (
        f"{name}.{key}" for name, own in (model.get("Software") or {}).items() for key in own
    )
    parts += [f"Software.{each}" for each in settings if each not in used]
    instead = "The mask, the noise model and the reports are dmopt's own."
    return [f"Model node {node['Name']!r}: {listing(parts)} is not applied. {instead}"] * bool(
        parts
    )


@dataclass(frozen=True)
class Basis:
    """What a run node convolves with: a value of `--hrf`, and for FIR the number of volumes."""

    hrf: str = "canonical"
    delays: int = 0
    curve: str = "spm"


def _basis(name: str, delays: Any, where: str) -> Basis:
    curve, plus, rest = name.replace(" ", "").lower().replace("doublegamma", "spm").partition("+")
    if curve == "fir" and not plus:
        if not isinstance(delays, list) or not delays or delays != list(range(len(delays))):
            raise InputError(f"{where}: the HRF model 'fir' needs fir_delays of 0, 1, 2 and so on.")
        return Basis("fir", len(delays))
    if curve not in ("spm", "glover", "afni") or plus + rest not in _HRFS:
        raise InputError(
            f"{where} has the unknown HRF model {name!r}. Use 'spm', with ' + derivative' and "
            "' + dispersion' if you wish, or 'fir'."
        )
    return Basis(_HRFS[plus + rest], curve=curve)


def basis_of(node: dict[str, Any]) -> Basis:
    """From `Model.HRF` and every Convolve, which must agree."""
    where, found = f"Model node {node['Name']!r}", set()
    if hrf := node["Model"].get("HRF"):
        spm = (node["Model"].get("Software") or {}).get("SPM") or {}
        added = _SPM_DERIVATIVES.get(str(spm.get("HRFderivatives")), "") * ("+" not in hrf["Model"])
        delays = (hrf.get("Parameters") or {}).get("fir_delays")
        found.add(_basis(hrf["Model"] + added, delays, where))
    for step in (step for step in instructions_of(node) if step["Name"] == "Convolve"):
        more = [key for key in ("derivative", "dispersion") if step.get(key.capitalize())]
        name = "+".join([str(step.get("Model", "spm")), *more])
        found.add(_basis(name, step.get("FirDelays", step.get("Fir_delays")), where))
    if len({(each.hrf, each.delays) for each in found}) > 1:
        raise InputError(f"{where} asks for different HRF models. Use one for all its variables.")
    return min(found, key=lambda each: each.curve, default=Basis())


def _check_run_node(node: dict[str, Any]) -> list[str]:
    where, model = f"Model node {node['Name']!r}", node["Model"]
    if model["Type"] != "glm":
        raise InputError(f"{where}: a Run node must be a glm.")
    terms = {each.strip(" `") for each in (model.get("Formula") or "1").split("+")} - {"0", "1"}
    if model.get("Formula") and terms != set(model["X"]) - {1}:
        raise InputError(f"{where}: a Run node's Formula can only list X. Use Transformations.")
    curve, hertz = basis_of(node).curve, (model.get("Options") or {}).get("HighPassFilterCutoffHz")
    notes = [f"{where}: the HRF model {curve!r} is not applied; SPM's curve stands in its place."]
    notes *= curve != "spm"
    if hertz and hertz > 1 / _SHORTEST_PERIOD:
        notes.append(
            f"{where}: its high-pass at {hertz:g} Hz removes everything slower than "
            f"{1 / hertz:.3g} s, and so much of the response. Pass --high-pass to override it."
        )
    return notes


def _sources(model: dict[str, Any], path: FilePath) -> dict[str, list[tuple[str, dict[str, Any]]]]:
    """Without edges, each node follows the one before it, or the Run nodes before it."""
    levels = {node["Name"]: node["Level"] for node in model["Nodes"]}
    if len(levels) < len(model["Nodes"]):
        raise InputError(f"{path} has two nodes of one name. Rename one.")
    sources: dict[str, list[tuple[str, dict[str, Any]]]] = {name: [] for name in levels}
    earlier: list[str] = []
    for name in () if model.get("Edges") else levels:
        if levels[name] != "Run":
            sources[name], earlier = [(each, {}) for each in earlier], []
        earlier = [each for each in earlier if levels[each] == "Run"] + [name]
    for edge in model.get("Edges") or ():
        source, target = edge["Source"], edge["Destination"]
        if source not in levels or levels.get(target, "Run") == "Run":
            raise InputError(
                f"{path}: the edge from {source!r} to {target!r} must lead from a node to "
                "one above the Run level."
            )
        sources[target].append((source, edge.get("Filter") or {}))
    if alone := [name for name, level in levels.items() if level != "Run" and not sources[name]]:
        raise InputError(f"{path}: no edge leads to the node {listing(alone)}.")
    return sources


def read_stats_model(path: FilePath) -> StatsModel:
    notes: list[str] = []
    model = _validated(path, notes)
    nodes, sources = {node["Name"]: node for node in model["Nodes"]}, _sources(model, path)
    run_nodes = [node for node in nodes.values() if node["Level"] == "Run"]
    if not run_nodes:
        raise InputError(f"{path} has no node whose Level is Run.")
    try:
        order = list(
            TopologicalSorter({k: [n for n, _ in own] for k, own in sources.items()}).static_order()
        )
    except CycleError:
        raise InputError(f"{path}: its edges form a loop.") from None
    higher = [nodes[name] for name in nodes if nodes[name]["Level"] != "Run"]
    higher.sort(key=lambda node: order.index(node["Name"]))
    notes += [note for node in nodes.values() for note in _unused_parts(node)]
    notes += [note for node in run_nodes for note in _check_run_node(node)]
    return StatsModel(str(path), model.get("Input") or {}, run_nodes, higher, sources, notes)
