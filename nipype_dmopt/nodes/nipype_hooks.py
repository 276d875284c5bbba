"""Every private name of Nipype that we use, each behind a public one of our own.

Nipype is extended through names that start with an underscore, which a release may change.
tests/interfaces/test_nipype_hooks.py says which one did.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from nipype import Node, Workflow
from nipype.interfaces.base import SimpleInterface
from nipype.pipeline import plugins


class FolderInterface(SimpleInterface):
    """An interface that works in a folder, and returns its outputs."""

    def outputs_in(self, folder: Path) -> dict[str, Any]:
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        self._results = self.outputs_in(Path(runtime.cwd))
        return runtime


def nodes_of(workflow: Workflow) -> list[Node]:
    """Of a workflow that holds no other."""
    return list(workflow._graph)


def links_into(workflow: Workflow, node: Node) -> Iterator[tuple[Node, str, str]]:
    """Each connection that ends at `node`: its source, the source's output, and the input."""
    for source, _, edge in workflow._graph.in_edges(node, data=True):
        yield from ((source, output, field) for output, field in edge["connect"])


def on_status(plugin: Any, callback: Callable[[Any, str], None] | None) -> None:
    """Call back as each node starts and ends. In `plugin_args`, it would be pickled with them."""
    plugin._status_callback = callback


class WatchedMultiProc(plugins.MultiProcPlugin):
    """Reports a worker that was killed, as for lack of memory, where Nipype's waits for ever."""

    def _async_callback(self, args: Any) -> None:
        if not args.exception():
            super()._async_callback(args)

    def _get_result(self, taskid: int) -> Any:
        task = self._task_obj[taskid]
        if task.done() and task.exception():
            return {"result": None, "traceback": [f"BrokenProcessPool: {task.exception()}"]}
        return super()._get_result(taskid)


class BatchSettings:
    """What the user gave a SLURM plugin."""

    _sbatch_args: str | None
    _template: str

    @property
    def sbatch_args(self) -> str:
        return self._sbatch_args or ""

    @property
    def template(self) -> str:
        return self._template


class SlurmByNode(BatchSettings, plugins.SLURMPlugin):
    """Submits each node once its inputs are ready."""

    def submit(self, script: str, node: Node) -> str:
        """Returns the job's number."""
        raise NotImplementedError

    def is_waiting(self, job: str) -> bool:
        raise NotImplementedError

    def _submit_batchtask(self, scriptfile: str, node: Node) -> int:
        job = int(self.submit(scriptfile, node))
        self._pending[job] = node.output_dir()
        return job

    def _is_pending(self, taskid: int) -> bool:
        return self.is_waiting(str(taskid))


class SlurmByGraph(BatchSettings, plugins.SLURMGraphPlugin):
    """Submits all nodes at once."""

    def submit_all(
        self, scripts: list[str], dependencies: dict[int, list[int]], nodes: list[Node]
    ) -> None:
        """Each node has a Python script, and the indices of the nodes that it waits for."""
        raise NotImplementedError

    def _submit_graph(
        self, pyfiles: list[str], dependencies: dict[int, list[int]], nodes: list[Node]
    ) -> None:
        self.submit_all(pyfiles, dependencies, nodes)
