"""Nipype's engines, mended where they hang, lose a failure, or trip over a path."""

import logging
import multiprocessing
import os
import re
import shutil
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins

from ...errors import ExitCode, InputError
from ...interfaces.nipype_hooks import WatchedMultiProc
from .schedulers import Condor, GridEngine, Lsf, Pbs
from .slurm import Slurm, SlurmGraph

LOCAL_PLUGINS = ("Linear", "MultiProc")
_SCHEDULER_PROGRAMS = {
    "SLURM": ("sbatch",),
    "SLURMGraph": ("sbatch",),
    "SGE": ("qsub", "qstat"),
    "Condor": ("condor_qsub", "condor_q"),
    "PBS": ("qsub", "qstat"),
    "LSF": ("bsub", "bjobs"),
}
_PARENT_POLL_SECONDS = 0.2  # between a worker's looks at whether the command still lives


def _exit_with_parent(parent_pid: int, start_method: str) -> None:
    """End this worker when the command is killed, or it would wait for work for ever."""
    while os.getppid() == parent_pid:
        time.sleep(_PARENT_POLL_SECONDS)
    command = multiprocessing.parent_process()
    if command and start_method == "forkserver":
        command.join()  # the server is the worker's parent, so the loop above did not wait
    elif command:
        command.join(timeout=0)
    os._exit(1)


def _start_worker(parent_pid: int, start_method: str) -> None:
    """Make this worker silent, and end it with the command."""
    watcher = threading.Thread(
        target=_exit_with_parent, args=(parent_pid, start_method), daemon=True
    )
    watcher.start()
    logger = logging.getLogger("nipype")  # only a forked worker inherits the command's silence
    logger.handlers = [logging.NullHandler()]
    logger.propagate = False
    if not sys.warnoptions:
        warnings.simplefilter("ignore")


def _worker_pool(n_workers: int, start_method: str | None) -> ProcessPoolExecutor:
    """A pool of silent workers, which end with the command."""
    context = multiprocessing.get_context(start_method)
    return ProcessPoolExecutor(
        n_workers,
        mp_context=context,
        initializer=_start_worker,
        initargs=(os.getpid(), context.get_start_method()),
    )


class MultiProc(WatchedMultiProc):
    """Nipype's MultiProc, with workers that end with the command.

    With the argument `keep_queue`, which is meant for nodes of one thread, each worker has a second
    job queued. Otherwise workers idle while the main process runs the nodes that are not submitted.
    """

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)
        self._n_workers = self.processors
        if plugin_args.get("keep_queue"):
            self.processors *= 2  # so Nipype submits two jobs for each worker
        self.start_pool()

    def start_pool(self) -> None:
        self.pool.shutdown(wait=False)  # type: ignore[has-type]
        self.pool = _worker_pool(self._n_workers, self.plugin_args.get("mp_context"))

    def run(self, *arguments: Any, **keywords: Any) -> None:
        """Run the graph, and record the error that ends any thread of the pool.

        Such a thread ends in silence where it may start no other.
        """

        def record_fault(failure: threading.ExceptHookArgs) -> None:
            self.fault = failure.exc_value

        old_hook = threading.excepthook
        threading.excepthook = record_fault
        try:
            super().run(*arguments, **keywords)
        except Exception:
            for worker in multiprocessing.active_children():
                worker.kill()
            raise
        finally:
            threading.excepthook = old_hook


_PLUGIN_CLASSES: dict[str, Any] = {
    "Linear": plugins.LinearPlugin,
    "MultiProc": MultiProc,
    "SLURM": Slurm,
    "SLURMGraph": SlurmGraph,
    "SGE": GridEngine,
    "Condor": Condor,
    "PBS": Pbs,
    "LSF": Lsf,
}


def require_scheduler(name: str) -> None:
    """Refuse a plugin whose programs are missing."""
    for program in _SCHEDULER_PROGRAMS.get(name, ()):
        if not shutil.which(program):
            message = f"--plugin {name} needs {program}, which is not on the PATH."
            raise InputError(message, ExitCode.USAGE)


def _refuse_unsafe_path(name: str, work: Path) -> None:
    """Refuse a work folder whose path would break the scripts of this scheduler's plugin."""
    # Nipype writes this path into Python scripts, and for other schedulers into shell commands.
    if name.startswith("SLURM"):
        unsafe_character = re.search(r"['\\\n]", str(work))
    else:
        unsafe_character = re.search(r"[^\w@%+=:,./-]", str(work))
    if unsafe_character:
        raise InputError(
            f"--plugin {name} cannot use a work folder with {unsafe_character[0]!r} in its path. "
            "Choose another --work-dir.",
            ExitCode.USAGE,
        )


def make_plugin(name: str, plugin_args: dict[str, Any], work: Path) -> Any:
    """The plugin of this name, for `Workflow.run`."""
    if name not in LOCAL_PLUGINS:
        _refuse_unsafe_path(name, work)
        if "LOGNAME" not in os.environ:  # Nipype's plugins for schedulers need it
            os.environ["LOGNAME"] = os.environ.get("USER", str(os.getuid()))
    return _PLUGIN_CLASSES[name](plugin_args=plugin_args)
