"""Read a BIDS Stats Model, and say which of its parts are run."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, Any

from ...errors import InputError, listing
from ..files import FilePath
from .model_file import read_nodes
from .model_node import ModelNode

if TYPE_CHECKING:
    from bsmschema.models import BIDSStatsModel

_IDLE_OPTIONS = ("Aggregate", "LowPassFilterCutoffHz", "Mask", "ReplaceVariables")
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
    run_nodes: list[ModelNode]
    higher: list[ModelNode]
    sources: dict[str, list[tuple[str, dict[str, Any]]]]
    notes: list[str]

    def _parents(self, node: ModelNode) -> list[ModelNode]:
        names = [name for name, _ in self.sources[node.name]]
        return [each for each in self.higher if each.name in names]

    def is_within_subjects(self, node: ModelNode) -> bool:
        return "subject" in node.group_by and all(map(self.is_within_subjects, self._parents(node)))

    def only_combines_runs(self, node: ModelNode) -> bool:
        """Whether its maps are the fixed effects that every fit writes."""
        filtered = {key for _, each in self.sources[node.name] for key in each}
        return (
            node.is_a_mean
            and node.model.Type == "meta"
            and {"subject"} <= set(node.group_by) <= {"subject", "session", "task", "contrast"}
            and filtered <= {"contrast"}
            and all(map(self.only_combines_runs, self._parents(node)))
        )

    @property
    def mixes_contrasts(self) -> bool:
        """Whether a node above the run level can take several contrasts of one run together."""
        return any("contrast" not in node.group_by for node in self.higher)

    @property
    def common_filters(self) -> dict[str, Any]:
        """What every edge that leaves a run node asks of its inputs."""
        runs = {node.name for node in self.run_nodes}
        edges = [each for own in self.sources.values() for source, each in own if source in runs]
        first = edges[0] if edges else {}
        return {k: v for k, v in first.items() if all(each.get(k) == v for each in edges)}

    @property
    def combines(self) -> set[str]:
        """Within which the runs' fixed effects are asked for: "session", "subject" or both."""
        nodes = [
            *filter(self.only_combines_runs, self.higher),
            *(n for n in self.run_nodes if "run" not in n.group_by),
        ]
        return {"session" if "session" in node.group_by else "subject" for node in nodes}


def _unused_parts(node: ModelNode) -> list[str]:
    model = node.model
    parts = [f"Options.{k}" for k in _IDLE_OPTIONS if getattr(model.Options, k, None) is not None]
    used = {
        "SPM.Description",
        "SPM.HRFderivatives",
        *["SPM.ParametricModulations"] * node.is_matlab,
    }
    settings = (f"{name}.{key}" for name, own in (model.Software or {}).items() for key in own)
    parts += [f"Software.{each}" for each in settings if each not in used]
    instead = "The mask, the noise model and the reports are dmopt's own."
    return [f"{node.where}: {listing(parts)} is not applied. {instead}"] * bool(parts)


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


def basis_of(node: ModelNode) -> Basis:
    """From `Model.HRF` and every Convolve, which must agree."""
    where, found = node.where, set()
    if hrf := node.model.HRF:
        derivatives = str(node.spm_settings.get("HRFderivatives"))
        added = _SPM_DERIVATIVES.get(derivatives, "") * ("+" not in hrf.Model)
        delays = (hrf.Parameters or {}).get("fir_delays")
        found.add(_basis(hrf.Model + added, delays, where))
    for step in (step for step in node.instructions if step["Name"] == "Convolve"):
        more = [key for key in ("derivative", "dispersion") if step.get(key.capitalize())]
        name = "+".join([str(step.get("Model", "spm")), *more])
        found.add(_basis(name, step.get("FirDelays", step.get("Fir_delays")), where))
    if len({(each.hrf, each.delays) for each in found}) > 1:
        raise InputError(f"{where} asks for different HRF models. Use one for all its variables.")
    return min(found, key=lambda each: each.curve, default=Basis())


def _check_run_node(node: ModelNode) -> list[str]:
    where, model = node.where, node.model
    if model.Type != "glm":
        raise InputError(f"{where}: a Run node must be a glm.")
    terms = {each.strip(" `") for each in (model.Formula or "1").split("+")} - {"0", "1"}
    if model.Formula and terms != set(model.X) - {1}:
        raise InputError(f"{where}: a Run node's Formula can only list X. Use Transformations.")
    curve, hertz = basis_of(node).curve, node.high_pass_hz
    notes = [f"{where}: the HRF model {curve!r} is not applied; SPM's curve stands in its place."]
    notes *= curve != "spm"
    if hertz and hertz > 1 / _SHORTEST_PERIOD:
        notes.append(
            f"{where}: its high-pass at {hertz:g} Hz removes everything slower than "
            f"{1 / hertz:.3g} s, and so much of the response. Pass --high-pass to override it."
        )
    return notes


def _sources(
    model: "BIDSStatsModel", path: FilePath
) -> dict[str, list[tuple[str, dict[str, Any]]]]:
    """Without edges, each node follows the one before it, or the Run nodes before it."""
    levels = {node.Name: node.Level for node in model.Nodes}
    if len(levels) < len(model.Nodes):
        raise InputError(f"{path} has two nodes of one name. Rename one.")
    sources: dict[str, list[tuple[str, dict[str, Any]]]] = {name: [] for name in levels}
    earlier: list[str] = []
    for name in () if model.Edges else levels:
        if levels[name] != "Run":
            sources[name], earlier = [(each, {}) for each in earlier], []
        earlier = [each for each in earlier if levels[each] == "Run"] + [name]
    for edge in model.Edges or ():
        source, target = edge.Source, edge.Destination
        if source not in levels or levels.get(target, "Run") == "Run":
            raise InputError(
                f"{path}: the edge from {source!r} to {target!r} must lead from a node to "
                "one above the Run level."
            )
        sources[target].append((source, edge.Filter or {}))
    if alone := [name for name, level in levels.items() if level != "Run" and not sources[name]]:
        raise InputError(f"{path}: no edge leads to the node {listing(alone)}.")
    return sources


def read_stats_model(path: FilePath) -> StatsModel:
    notes: list[str] = []
    model, every = read_nodes(path, notes)
    nodes, sources = {node.name: node for node in every}, _sources(model, path)
    run_nodes = [node for node in nodes.values() if node.level == "Run"]
    if not run_nodes:
        raise InputError(f"{path} has no node whose Level is Run.")
    try:
        order = list(
            TopologicalSorter({k: [n for n, _ in own] for k, own in sources.items()}).static_order()
        )
    except CycleError:
        raise InputError(f"{path}: its edges form a loop.") from None
    higher = [nodes[name] for name in nodes if nodes[name].level != "Run"]
    higher.sort(key=lambda node: order.index(node.name))
    notes += [note for node in nodes.values() for note in _unused_parts(node)]
    notes += [note for node in run_nodes for note in _check_run_node(node)]
    return StatsModel(str(path), model.Input or {}, run_nodes, higher, sources, notes)
