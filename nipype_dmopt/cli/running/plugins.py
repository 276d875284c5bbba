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

LOCAL = ("Linear", "MultiProc")
_PROGRAMS = {
    "SLURM": ("sbatch",),
    "SLURMGraph": ("sbatch",),
    "SGE": ("qsub", "qstat"),
    "Condor": ("condor_qsub", "condor_q"),
    "PBS": ("qsub", "qstat"),
    "LSF": ("bsub", "bjobs"),
}


def _follow_parent(parent: int, start_method: str) -> None:
    """End this worker when the command is killed, or it would wait for work for ever."""
    while os.getppid() == parent:
        time.sleep(0.2)
    if starter := multiprocessing.parent_process():  # under forkserver it is not the parent
        starter.join(None if start_method == "forkserver" else 0)
    os._exit(1)


def _start_worker(parent: int, start_method: str) -> None:
    threading.Thread(target=_follow_parent, args=(parent, start_method), daemon=True).start()
    logger = logging.getLogger("nipype")  # only a forked worker inherits the command's silence
    logger.handlers, logger.propagate = [logging.NullHandler()], False
    if not sys.warnoptions:
        warnings.simplefilter("ignore")


def worker_pool(count: int, start_method: str | None = None) -> ProcessPoolExecutor:
    """Silent workers, which end with the command."""
    context = multiprocessing.get_context(start_method)
    about = os.getpid(), context.get_start_method()
    return ProcessPoolExecutor(count, context, _start_worker, about)


class MultiProc(WatchedMultiProc):
    """Its workers end with the command.

    With `keep_queue`, for nodes of one thread, a job waits for each worker. Otherwise workers
    idle while the scheduler is busy with its own nodes.
    """

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)
        self._workers = self.processors
        self.processors *= 2 if plugin_args.get("keep_queue") else 1
        self.start_pool()

    def start_pool(self) -> None:
        self.pool.shutdown(wait=False)  # type: ignore[has-type]
        self.pool = worker_pool(self._workers, self.plugin_args.get("mp_context"))

    def run(self, *arguments: Any, **keywords: Any) -> None:
        """A thread of the pool ends in silence where it may start no other."""

        def record(failure: threading.ExceptHookArgs) -> None:
            self.fault = failure.exc_value

        before, threading.excepthook = threading.excepthook, record
        try:
            super().run(*arguments, **keywords)
        except Exception:
            for worker in multiprocessing.active_children():
                worker.kill()
            raise
        finally:
            threading.excepthook = before


_PLUGINS: dict[str, Any] = {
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
    for program in _PROGRAMS.get(name, ()):
        if not shutil.which(program):
            message = f"--plugin {name} needs {program}, which is not on the PATH."
            raise InputError(message, ExitCode.USAGE)


def make_plugin(name: str, arguments: dict[str, Any], work: Path) -> Any:
    """A plugin for `Workflow.run`."""
    # Nipype writes this path into Python scripts, and for other schedulers into shell commands.
    unsafe = r"['\\\n]" if name.startswith("SLURM") else r"[^\w@%+=:,./-]"
    if name not in LOCAL and (found := re.search(unsafe, str(work))):
        raise InputError(
            f"--plugin {name} cannot use a work folder with {found[0]!r} in its path. Choose "
            "another --work-dir.",
            ExitCode.USAGE,
        )
    if name not in LOCAL and "LOGNAME" not in os.environ:
        os.environ["LOGNAME"] = os.environ.get("USER", str(os.getuid()))
    return _PLUGINS[name](plugin_args=arguments)
