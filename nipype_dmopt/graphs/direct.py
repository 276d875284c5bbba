"""Run a graph in this process, node by node, with no cache and none of Nipype's records."""

from collections.abc import Callable, Mapping
from graphlib import TopologicalSorter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype import MapNode, Node, Workflow
from nipype.interfaces.base import isdefined

from ..nodes.base import Step
from ..nodes.nipype_hooks import links_into, nodes_of

Outputs = dict[str, dict[str, Any]]  # by the names of the node and of the output
Place = Callable[[str, int, Outputs], Path]  # the folder of a node's nth item, counting from 1


def _run_step(step: Step, inputs: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    step.inputs.trait_set(**inputs)
    folder.mkdir(parents=True, exist_ok=True)
    return step.outputs_in(folder)


def _run_node(node: Node, linked: dict[str, Any], folder: Callable[[int], Path]) -> dict[str, Any]:
    preset = {name: value for name, value in node.inputs.trait_get().items() if isdefined(value)}
    if not isinstance(node.interface, Step):  # it passes its inputs on
        return preset | linked
    if not isinstance(node, MapNode):
        return _run_step(node.interface, linked, folder(1))
    lists = [(preset | linked)[name] for name in node.iterfield]
    items = [
        _run_step(
            node.interface, linked | dict(zip(node.iterfield, item, strict=True)), folder(number)
        )
        for number, item in enumerate(zip(*lists, strict=True), 1)
    ]
    return {name: [item.get(name) for item in items] for name in set().union(*items)}


def run_directly(workflow: Workflow, place: Place) -> Outputs:
    """Nodes run level by level, so all that only check their inputs come before any long work."""
    links = {node: list(links_into(workflow, node)) for node in nodes_of(workflow)}
    order = TopologicalSorter({node: [link[0] for link in own] for node, own in links.items()})
    outputs: Outputs = {}
    for node in order.static_order():
        linked = {
            field: outputs[source.name][output]
            for source, output, field in links[node]
            if output in outputs[source.name]
        }

        def folder(number: int, name: str = node.name) -> Path:
            return place(name, number, outputs)

        outputs[node.name] = _run_node(node, linked, folder)
    return outputs


def run_in_folder(workflow: Workflow, folder: Path, kept: Mapping[str, str]) -> Outputs:
    """Keep only the files of the nodes in `kept`, each in the subfolder of `folder` named there.

    In such a name, `{number}` counts a node's items, and `{prefix}` is from the node `prepare`.
    """
    with TemporaryDirectory(dir=folder) as scratch:

        def place(name: str, number: int, outputs: Outputs) -> Path:
            if name not in kept:
                return Path(scratch, name, str(number))
            prefixes = outputs.get("prepare", {}).get("prefixes")
            return folder / kept[name].format(
                number=number, prefix=prefixes and prefixes[number - 1]
            )

        return run_directly(workflow, place)
