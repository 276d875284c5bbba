"""Read a BIDS Stats Model, and say which of its parts are run.

A *node* is one of the Stats Model, and not of Nipype. A *run node* has the Level Run, and all
others are *higher*. An edge's *filter* gives, by entity, the values of the inputs that it passes
on.
"""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, Any

from ...errors import InputError, listing
from ..files import FilePath
from .model_file import read_nodes
from .model_node import ModelNode

if TYPE_CHECKING:
    from bsmschema.models import BIDSStatsModel

_UNUSED_OPTIONS = ("Aggregate", "LowPassFilterCutoffHz", "Mask", "ReplaceVariables")
_SPM_DERIVATIVES = {"Temporal": "+derivative", "TemporalDispersion": "+derivative+dispersion"}
_SHORTEST_PERIOD = 32.0  # seconds; a high-pass at less removes much of any response
# What follows the curve in the name of an HRF model, and the value of `--hrf` for it.
_HRFS = {"": "canonical", "+derivative": "derivative", "+derivative+dispersion": "dispersion"}
_FIT_GROUPS = {"subject", "session", "task", "contrast"}  # a fit can combine runs within these

# By a node's name, its incoming edges, each as the source's name and a filter.
Sources = dict[str, list[tuple[str, dict[str, Any]]]]


@dataclass(frozen=True)
class StatsModel:
    """A Stats Model's nodes, and the edges between them.

    `higher` nodes are in an order in which they can run. `notes` name what is not applied.
    `sources` has each node's incoming edges, as the source's name and a filter.
    """

    path: str
    filters: dict[str, Any]  # the model's Input: the allowed values, by entity
    run_nodes: list[ModelNode]
    higher: list[ModelNode]
    sources: Sources
    notes: list[str]

    def _parents(self, node: ModelNode) -> list[ModelNode]:
        """The nodes above the run level that feed this one."""
        names = [name for name, _ in self.sources[node.name]]
        return [parent for parent in self.higher if parent.name in names]

    def is_within_subjects(self, node: ModelNode) -> bool:
        """Whether this node, and all that feed it, keep the subjects apart."""
        if "subject" not in node.group_by:
            return False
        return all(map(self.is_within_subjects, self._parents(node)))

    def only_combines_runs(self, node: ModelNode) -> bool:
        """Whether a node asks only for fixed effects over runs, which every fit writes anyway."""
        filtered_by = {key for _, filters in self.sources[node.name] for key in filters}
        return (
            node.is_a_mean
            and node.model.Type == "meta"
            and "subject" in node.group_by
            and _FIT_GROUPS.issuperset(node.group_by)
            and filtered_by <= {"contrast"}
            and all(map(self.only_combines_runs, self._parents(node)))
        )

    @property
    def mixes_contrasts(self) -> bool:
        """Whether a node above the run level can take several contrasts of one run together."""
        return any("contrast" not in node.group_by for node in self.higher)

    @property
    def common_filters(self) -> dict[str, Any]:
        """What every edge that leaves a run node asks of its inputs."""
        run_names = {node.name for node in self.run_nodes}
        edge_filters = []
        for edges in self.sources.values():
            edge_filters += [filters for source, filters in edges if source in run_names]
        if not edge_filters:
            return {}
        common = {}
        for key, value in edge_filters[0].items():
            if all(filters.get(key) == value for filters in edge_filters):
                common[key] = value
        return common

    @property
    def combines(self) -> set[str]:
        """The levels at which the model combines runs: "session", "subject", both or neither."""
        nodes = [node for node in self.higher if self.only_combines_runs(node)]
        nodes += [node for node in self.run_nodes if "run" not in node.group_by]
        levels = set()
        for node in nodes:
            if "session" in node.group_by:
                levels.add("session")
            else:
                levels.add("subject")
        return levels


def _unused_part_notes(node: ModelNode) -> list[str]:
    """A warning that names the options and settings of a node that are not applied, if any."""
    unused = []
    for option in _UNUSED_OPTIONS:
        if getattr(node.model.Options, option, None) is not None:
            unused.append(f"Options.{option}")
    used_settings = {"SPM.Description", "SPM.HRFderivatives"}
    if node.is_matlab:
        used_settings.add("SPM.ParametricModulations")
    for program, settings in (node.model.Software or {}).items():
        for key in settings:
            if f"{program}.{key}" not in used_settings:
                unused.append(f"Software.{program}.{key}")
    if not unused:
        return []
    instead = "The mask, the noise model and the reports are dmopt's own."
    return [f"{node.where}: {listing(unused)} is not applied. {instead}"]


@dataclass(frozen=True)
class Basis:
    """What a run node convolves with."""

    hrf: str = "canonical"  # a value of `--hrf`
    delays: int = 0  # for FIR, the number of bins, each one volume long
    curve: str = "spm"  # as the model names it; only "spm" is applied, and others get a warning


def _counts_from_zero(delays: Any) -> bool:
    if not isinstance(delays, list) or not delays:
        return False
    return delays == list(range(len(delays)))


def _parse_basis(name: str, delays: Any, where: str) -> Basis:
    """The basis that the name of an HRF model, such as `spm + derivative`, stands for."""
    spelled = name.replace(" ", "").lower().replace("doublegamma", "spm")
    curve, plus, rest = spelled.partition("+")
    additions = plus + rest
    if curve == "fir" and not additions:
        if not _counts_from_zero(delays):
            raise InputError(f"{where}: the HRF model 'fir' needs fir_delays of 0, 1, 2 and so on.")
        return Basis("fir", len(delays))
    if curve not in ("spm", "glover", "afni") or additions not in _HRFS:
        raise InputError(
            f"{where} has the unknown HRF model {name!r}. Use 'spm', with ' + derivative' and "
            "' + dispersion' if you wish, or 'fir'."
        )
    return Basis(_HRFS[additions], curve=curve)


def _convolve_basis(step: dict[str, Any], where: str) -> Basis:
    """The basis that a Convolve instruction asks for."""
    name = str(step.get("Model", "spm"))
    if step.get("Derivative"):
        name += "+derivative"
    if step.get("Dispersion"):
        name += "+dispersion"
    delays = step.get("FirDelays", step.get("Fir_delays"))
    return _parse_basis(name, delays, where)


def basis_of(node: ModelNode) -> Basis:
    """What a run node convolves with, from `Model.HRF` and every Convolve, which must agree."""
    where = node.where
    bases = set()
    if hrf := node.model.HRF:
        name = hrf.Model
        if "+" not in name:
            derivatives = str(node.spm_settings.get("HRFderivatives"))
            name += _SPM_DERIVATIVES.get(derivatives, "")
        parameters = hrf.Parameters or {}
        bases.add(_parse_basis(name, parameters.get("fir_delays"), where))
    for step in node.instructions:
        if step["Name"] == "Convolve":
            bases.add(_convolve_basis(step, where))
    if len({(basis.hrf, basis.delays) for basis in bases}) > 1:
        raise InputError(f"{where} asks for different HRF models. Use one for all its variables.")
    # "spm" sorts last, so any other curve is the one returned, and gets its warning.
    return min(bases, key=lambda basis: basis.curve, default=Basis())


def _check_run_node(node: ModelNode) -> list[str]:
    """Refuse a Run node that cannot be fitted, and return the warnings about one that can."""
    where = node.where
    model = node.model
    if model.Type != "glm":
        raise InputError(f"{where}: a Run node must be a glm.")
    if model.Formula:
        terms = {term.strip(" `") for term in model.Formula.split("+")}
        if terms - {"0", "1"} != set(model.X) - {1}:
            raise InputError(f"{where}: a Run node's Formula can only list X. Use Transformations.")
    notes = []
    curve = basis_of(node).curve
    if curve != "spm":
        notes.append(
            f"{where}: the HRF model {curve!r} is not applied; SPM's curve stands in its place."
        )
    hertz = node.high_pass_hz
    if hertz and hertz > 1 / _SHORTEST_PERIOD:
        notes.append(
            f"{where}: its high-pass at {hertz:g} Hz removes everything slower than "
            f"{1 / hertz:.3g} s, and so much of the response. Pass --high-pass to override it."
        )
    return notes


def _sources_by_order(levels: dict[str, str]) -> Sources:
    """The edges of a model that states none: from the node before, or the Run nodes before."""
    sources: Sources = {name: [] for name in levels}
    previous: list[str] = []
    for name, level in levels.items():
        if level == "Run":
            previous = [earlier for earlier in previous if levels[earlier] == "Run"]
            previous.append(name)
        else:
            sources[name] = [(earlier, {}) for earlier in previous]
            previous = [name]
    return sources


def _sources(model: "BIDSStatsModel", path: FilePath) -> Sources:
    """Each node's incoming edges. Every node above the Run level must have one."""
    levels: dict[str, str] = {node.Name: node.Level for node in model.Nodes}
    if len(levels) < len(model.Nodes):
        raise InputError(f"{path} has two nodes of one name. Rename one.")
    higher_names = [name for name, level in levels.items() if level != "Run"]
    if model.Edges:
        sources: Sources = {name: [] for name in levels}
        for edge in model.Edges:
            if edge.Source not in levels or edge.Destination not in higher_names:
                raise InputError(
                    f"{path}: the edge from {edge.Source!r} to {edge.Destination!r} must lead "
                    "from a node to one above the Run level."
                )
            sources[edge.Destination].append((edge.Source, edge.Filter or {}))
    else:
        sources = _sources_by_order(levels)
    if unreached := [name for name in higher_names if not sources[name]]:
        raise InputError(f"{path}: no edge leads to the node {listing(unreached)}.")
    return sources


def _running_order(sources: Sources, path: FilePath) -> list[str]:
    """The nodes' names, each after all that feed it."""
    predecessors = {}
    for name, edges in sources.items():
        predecessors[name] = [source for source, _ in edges]
    try:
        return list(TopologicalSorter(predecessors).static_order())
    except CycleError:
        raise InputError(f"{path}: its edges form a loop.") from None


def read_stats_model(path: FilePath) -> StatsModel:
    """Read and check a BIDS Stats Model."""
    notes: list[str] = []
    model, nodes = read_nodes(path, notes)
    sources = _sources(model, path)
    run_nodes = [node for node in nodes if node.level == "Run"]
    if not run_nodes:
        raise InputError(f"{path} has no node whose Level is Run.")
    order = _running_order(sources, path)
    higher = [node for node in nodes if node.level != "Run"]
    higher.sort(key=lambda node: order.index(node.name))
    for node in nodes:
        notes += _unused_part_notes(node)
    for node in run_nodes:
        notes += _check_run_node(node)
    return StatsModel(str(path), model.Input or {}, run_nodes, higher, sources, notes)
