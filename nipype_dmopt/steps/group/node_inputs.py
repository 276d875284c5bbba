"""Find the runs' maps that a Stats Model's higher nodes start from.

The model is a BIDS Stats Model. An *input* of a node is one contrast's estimate. An *entry* is a
contrast's record in the summary.json of some results.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...glm.estimates import Estimate
from ...io.bids.stats_model import StatsModel
from ...io.images.bold import read_map
from ...io.stored.results import Results, map_stem
from ...io.stored.summaries import ContrastResult
from ...model.contrasts import label_of
from .graph import NodeInput
from .late_contrasts import RunCombination
from .subjects import entities_of


@dataclass(frozen=True)
class InputMaps:
    """Where an input's effect and variance lie, and the runs that it comes from."""

    effect: Path
    variance: Path
    dof: float
    runs: tuple[Results, ...]
    traced: RunCombination | None = None  # where it can be traced back to one subject's runs

    def read(self, locations: Array) -> Estimate:
        """Read the estimate at some locations. It is NaN where the input has no variance."""
        effect = read_map(self.effect)[0][locations]
        variance = read_map(self.variance)[0][locations]
        has_data = variance > 0
        effect = np.where(has_data, effect, np.nan).astype(float)
        variance = np.where(has_data, variance, np.nan).astype(float)
        return Estimate(effect[:, None], variance[:, None, None], self.dof)


def _run_level_contrasts(all_results: Iterable[Results]) -> list[tuple[Results, ContrastResult]]:
    """Return each contrast of the run level once, with the results that hold it.

    A contrast between conditions of different runs comes from the results that combine the most.
    """
    single_runs: dict[object, Results] = {}
    across_runs: dict[object, tuple[Results, ContrastResult]] = {}
    # The fewer entities in their names, the more the results combine.
    for results in sorted(all_results, key=lambda results: results.prefix.count("_")):
        runs = results.summary.runs
        node_label = entities_of(results).get("node")
        if len(runs) == 1:  # a lone run's maps also stand as its subject's; the run's own come last
            single_runs[runs[0].bold, node_label] = results
        for entry in results.contrasts:
            if entry.across_runs:
                for run in runs:
                    across_runs.setdefault((run.bold, node_label, entry.name), (results, entry))

    contrasts = []
    for results in single_runs.values():
        contrasts += [(results, entry) for entry in results.contrasts]
    distinct = {}  # each was listed for all of its runs
    for results, entry in across_runs.values():
        distinct[results, entry.name] = (results, entry)
    contrasts += distinct.values()
    return sorted(contrasts, key=lambda pair: pair[0].prefix)


def _run_node_of(entities: Mapping[str, str], names_by_label: dict[str, str]) -> str | None:
    """Return the name of the run node that gave some results, or None if it is another model's.

    File names have the node's label only where a model has several run nodes.
    """
    if len(names_by_label) != 1:
        return names_by_label.get(entities.get("node", ""))
    if "node" in entities:
        return None
    (name,) = names_by_label.values()
    return name


def run_inputs(
    model: StatsModel, all_results: Iterable[Results]
) -> tuple[dict[str, list[NodeInput]], dict[NodeInput, InputMaps]]:
    """Return each run node's t contrasts, by the node's name, and their maps."""
    names_by_label = {label_of(node.name): node.name for node in model.run_nodes}
    inputs: dict[str, list[NodeInput]] = {name: [] for name in names_by_label.values()}
    maps = {}
    for results, entry in _run_level_contrasts(all_results):
        entities = entities_of(results)
        node_name = _run_node_of(entities, names_by_label)
        if entry.kind != "t" or not node_name:
            continue
        node_input = NodeInput(entry.name, entities)
        inputs[node_name].append(node_input)
        traced = None
        if not entry.across_runs:
            traced = RunCombination.of_run(results, entry.name)
        maps[node_input] = InputMaps(
            effect=results.file(map_stem("effect", entry.label)),
            variance=results.file(map_stem("variance", entry.label)),
            dof=entry.dof,
            runs=(results,),
            traced=traced,
        )
    return inputs, maps
