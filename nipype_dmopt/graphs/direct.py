"""Run graphs without Nipype's engine: no cache, no hashes and no records of its own.

A step runs in this process, or in a pool of workers that several graphs share.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from graphlib import TopologicalSorter
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any

from nipype import MapNode, Node, Workflow
from nipype.interfaces.base import isdefined

from ..nodes.base import Step, Tenths
from ..nodes.nipype_hooks import links_into, nodes_of

Outputs = dict[str, dict[str, Any]]  # by the names of the node and of the output
Place = Callable[[str, int, Outputs], Path]  # the folder of a node's nth item, counting from 1
_PATIENCE = 10.0  # seconds, after which the progress of a long step is shown


@dataclass(frozen=True)
class Task:
    """One call of a step: a node, or one item of a MapNode."""

    step: Step
    inputs: Mapping[str, Any]
    folder: Path

    def __call__(self) -> dict[str, Any]:
        self.step.inputs.trait_set(**self.inputs)
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.step.outputs_in(self.folder)


class Walk:
    """How far one graph has got. Nodes become ready level by level, so checks come first."""

    def __init__(self, workflow: Workflow, place: Place) -> None:
        self.outputs: Outputs = {}
        self.error: Exception | None = None
        self._place = place
        self._links = {node: list(links_into(workflow, node)) for node in nodes_of(workflow)}
        sources = {node: [link[0] for link in own] for node, own in self._links.items()}
        self._order = TopologicalSorter(sources)
        self._order.prepare()

    @property
    def is_over(self) -> bool:
        return bool(self.error) or not self._order.is_active()

    def ready(self) -> Iterator[tuple[Node, list[Task]]]:
        """Each node whose inputs are known, with its tasks. The caller must `finish` it."""
        while not self.error and (nodes := self._order.get_ready()):
            for node in nodes:
                linked = {
                    field: self.outputs[source.name][output]
                    for source, output, field in self._links[node]
                    if output in self.outputs[source.name]
                }
                if isinstance(node.interface, Step):
                    yield node, self._tasks(node, linked)
                else:  # it passes its inputs on
                    self.finish(node, [_preset(node) | linked])

    def _tasks(self, node: Node, linked: dict[str, Any]) -> list[Task]:
        items: list[dict[str, Any]] = [{}]
        if isinstance(node, MapNode):
            lists = [linked[n] if n in linked else _preset(node)[n] for n in node.iterfield]
            items = [dict(zip(node.iterfield, v, strict=True)) for v in zip(*lists, strict=True)]
        return [
            Task(node.interface, linked | item, self._place(node.name, number, self.outputs))
            for number, item in enumerate(items, 1)
        ]

    def finish(self, node: Node, results: Sequence[dict[str, Any]]) -> None:
        self.outputs[node.name] = (
            {name: [each.get(name) for each in results] for name in set().union(*results)}
            if isinstance(node, MapNode)
            else results[0]
        )
        self._order.done(node)


def _preset(node: Node) -> dict[str, Any]:
    return {name: value for name, value in node.inputs.trait_get().items() if isdefined(value)}


def run_walks(
    walks: Sequence[Walk],
    pool: Executor | None = None,
    at_once: int = 1,
    on_node: Callable[[Node, str], None] | None = None,
) -> Iterator[Walk]:
    """Yield each walk once it has ended or failed. At most `at_once` are under way.

    A node that is `run_without_submitting` stays in this process. `on_node` is told of each start
    and end.
    """
    waiting, active = list(reversed(walks)), list[Walk]()
    submitted: dict[tuple[Walk, Node], list[Future[dict[str, Any]]]] = {}
    tell = on_node or (lambda node, status: None)

    began, show = monotonic(), Tenths()

    def count(node: Node, share: float) -> None:
        if node.interface.doing and monotonic() - began > _PATIENCE:
            show(node.interface.doing, share)

    def advance(walk: Walk) -> None:
        for (owner, node), futures in list(submitted.items()):
            count(node, sum(future.done() for future in futures) / max(len(futures), 1))
            if owner is walk and all(each.done() for each in futures):
                del submitted[walk, node]
                walk.finish(node, [each.result() for each in futures])
                tell(node, "end")
        for node, tasks in walk.ready():
            tell(node, "start")
            if pool and not node.run_without_submitting:
                submitted[walk, node] = list(map(pool.submit, tasks))
            else:
                results = []
                for task in tasks:
                    results.append(task())
                    count(node, len(results) / len(tasks))
                walk.finish(node, results)
                tell(node, "end")

    while waiting or active:
        while waiting and len(active) < at_once:
            active.append(waiting.pop())
        for walk in active:
            try:
                advance(walk)
            except Exception as error:
                walk.error = walk.error or error
        busy = {walk for walk, _ in submitted}
        ended = [walk for walk in active if walk.is_over and walk not in busy]
        active = [walk for walk in active if walk not in ended]
        yield from ended
        running = [[each for each in own if not each.done()] for own in submitted.values()]
        if not ended and all(running):
            wait([each for own in running for each in own], return_when=FIRST_COMPLETED)


def run_directly(workflow: Workflow, place: Place) -> Outputs:
    """In this process. Raises the error of a step that fails."""
    (walk,) = run_walks([Walk(workflow, place)])
    if walk.error:
        raise walk.error
    return walk.outputs


def run_in_folder(workflow: Workflow, folder: Path, kept: Mapping[str, str]) -> Outputs:
    """Keep only the files of the nodes in `kept`, each in the subfolder of `folder` named there.

    In such a name, `{number}` counts a node's items, and `{prefix}` is from the node `prepare`.
    """
    with TemporaryDirectory(dir=folder) as scratch:

        def place(name: str, number: int, outputs: Outputs) -> Path:
            if name not in kept:
                return Path(scratch, name, str(number))
            prefixes = outputs.get("prepare", {}).get("prefixes")
            prefix = prefixes[number - 1] if prefixes else ""
            return folder / kept[name].format(number=number, prefix=prefix)

        return run_directly(workflow, place)
