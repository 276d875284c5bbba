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
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        self._results = self.outputs_in(Path(runtime.cwd))
        return runtime


def nodes_of(workflow: Workflow) -> list[Node]:
    """Of a workflow that holds no other."""
    return list(workflow._graph)


def on_status(plugin: Any, callback: Callable[[Any, str], None] | None) -> None:
    """Call back as each node starts and ends. In `plugin_args`, it would be pickled with them."""
    plugin._status_callback = callback


class WatchedMultiProc(plugins.MultiProcPlugin):
    """Outlasts a worker that was killed, as for lack of memory, where Nipype's waits for ever.

    The nodes that were under way fail, and a new pool takes the others. `fault` is an error that
    ended one of the pool's own threads.
    """

    fault: BaseException | None = None

    def start_pool(self) -> None:
        raise NotImplementedError

    def _submit_job(self, node: Node, updatehash: bool = False) -> Any:
        if self.fault:
            raise self.fault
        try:
            return super()._submit_job(node, updatehash)
        except BrokenProcessPool:
            self.start_pool()
            return super()._submit_job(node, updatehash)

    def _async_callback(self, args: Any) -> None:
        if not args.exception():
            super()._async_callback(args)

    def _get_result(self, taskid: int) -> Any:
        task = self._task_obj[taskid]
        if error := self.fault or (task.done() and task.exception()):
            return {"result": None, "traceback": [f"{type(error).__name__}: {error}"]}
        return super()._get_result(taskid)


class FreshResults:
    """For a plugin that submits each node as a job.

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
        return super()._submit_job(node, updatehash)  # type: ignore[misc]


class _ByNode(FreshResults):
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


class QsubByNode(_ByNode, SGELikeBatchManagerBase):
    """For a scheduler that takes the user's `qsub_args`."""

    @property
    def qsub_args(self) -> str:
        return self._qsub_args or ""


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


class SlurmByNode(BatchSettings, _ByNode, plugins.SLURMPlugin):
    pass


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
