"""Every private name of Nipype that we use, each behind a public one of our own.

Nipype is extended through names that start with an underscore, which a release may change.
tests/interfaces/test_nipype_hooks.py says which one did.
"""

from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from nipype import Node, Workflow
from nipype.interfaces.base import SimpleInterface
from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import SGELikeBatchManagerBase


class FolderInterface(SimpleInterface):
    """An interface that works in a folder, and returns its outputs."""

    def outputs_in(self, folder: Path) -> dict[str, Any]:
        """Do the work in `folder`, and return the outputs by name."""
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        self._results = self.outputs_in(Path(runtime.cwd))
        return runtime


def nodes_of(workflow: Workflow) -> list[Node]:
    """Return the nodes of a workflow that holds no other workflow."""
    return list(workflow._graph)


def on_status(plugin: Any, callback: Callable[[Any, str], None] | None) -> None:
    """Make a plugin call back as each node starts and ends.

    Nipype also takes a callback in `plugin_args`, but it would be pickled with them.
    """
    plugin._status_callback = callback


class WatchedMultiProc(plugins.MultiProcPlugin):
    """A MultiProc plugin that outlasts a worker that was killed, as for lack of memory.

    Nipype's would wait for ever. Here the nodes that were under way fail, and a new pool takes the
    others. `fault` is an error that ended one of the pool's own threads.
    """

    fault: BaseException | None = None

    def start_pool(self) -> None:
        """Start a new pool of workers, in place of any that broke."""
        raise NotImplementedError

    def _submit_job(self, node: Node, updatehash: bool = False) -> Any:
        if self.fault:
            raise self.fault
        try:
            return super()._submit_job(node, updatehash=updatehash)
        except BrokenProcessPool:
            self.start_pool()
            return super()._submit_job(node, updatehash=updatehash)

    def _async_callback(self, args: Any) -> None:
        task = args  # Nipype's name for the finished future
        if not task.exception():
            super()._async_callback(task)

    def _get_result(self, taskid: int) -> Any:
        task = self._task_obj[taskid]
        error = self.fault
        if not error and task.done():
            error = task.exception()
        if error:
            return {"result": None, "traceback": [f"{type(error).__name__}: {error}"]}
        return super()._get_result(taskid)


class FreshResults:
    """A mixin that removes a node's old result before a plugin submits the node as a job.

    Nipype takes any result in a node's folder once its job has left the queue, and only the job
    clears that folder. A job that never starts would thus pass on an earlier analysis's result.
    """

    _pending: dict[Any, str]

    @property
    def submitted(self) -> list[str]:
        """The jobs that have not been seen to end."""
        return list(map(str, self._pending))

    def _submit_job(self, node: Node, updatehash: bool = False) -> Any:
        for stale in Path(node.output_dir()).glob("result_*.pklz"):
            stale.unlink()
        return super()._submit_job(node, updatehash=updatehash)  # type: ignore[misc]


class _ByNode(FreshResults):
    """A mixin for a plugin that submits each node once its inputs are ready."""

    def submit(self, script: str, node: Node) -> str:
        """Submit a node's batch script, and return the job's number."""
        raise NotImplementedError

    def is_waiting(self, job: str) -> bool:
        """Return whether a job is still queued or running."""
        raise NotImplementedError

    def _submit_batchtask(self, scriptfile: str, node: Node) -> int:
        job = int(self.submit(scriptfile, node))
        self._pending[job] = node.output_dir()
        return job

    def _is_pending(self, taskid: int) -> bool:
        return self.is_waiting(str(taskid))


class QsubByNode(_ByNode, SGELikeBatchManagerBase):
    """A plugin that submits node by node, to a scheduler that takes the user's `qsub_args`."""

    @property
    def qsub_args(self) -> str:
        """The user's flags for qsub, if any."""
        return self._qsub_args or ""


class BatchSettings:
    """What the user gave a SLURM plugin."""

    _sbatch_args: str | None
    _template: str

    @property
    def sbatch_args(self) -> str:
        """The user's flags for sbatch, if any."""
        return self._sbatch_args or ""

    @property
    def template(self) -> str:
        """The text that each batch script starts with."""
        return self._template


class SlurmByNode(BatchSettings, _ByNode, plugins.SLURMPlugin):
    """A SLURM plugin that submits each node once its inputs are ready."""


class SlurmByGraph(BatchSettings, plugins.SLURMGraphPlugin):
    """A SLURM plugin that submits all nodes at once."""

    def submit_all(
        self, scripts: list[str], dependencies: dict[int, list[int]], nodes: list[Node]
    ) -> None:
        """Submit each node's Python script. `dependencies` are the indices that it waits for."""
        raise NotImplementedError

    def _submit_graph(
        self, pyfiles: list[str], dependencies: dict[int, list[int]], nodes: list[Node]
    ) -> None:
        self.submit_all(pyfiles, dependencies, nodes)
