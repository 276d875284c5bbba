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
from ...nodes.nipype_hooks import WatchedMultiProc
from .slurm import Slurm, SlurmGraph

LOCAL = ("Linear", "MultiProc")


def _follow_parent(parent: int, indirect: bool) -> None:
    """End this worker when the command is killed, or it would wait for work for ever."""
    while os.getppid() == parent:
        time.sleep(0.2)
    if starter := multiprocessing.parent_process():  # under forkserver it is not the parent
        starter.join(None if indirect else 0)
    os._exit(1)


def _start_worker(parent: int, indirect: bool) -> None:
    threading.Thread(target=_follow_parent, args=(parent, indirect), daemon=True).start()
    logger = logging.getLogger("nipype")  # only a forked worker inherits the command's silence
    logger.handlers, logger.propagate = [logging.NullHandler()], False
    if not sys.warnoptions:
        warnings.simplefilter("ignore")


def worker_pool(count: int, start_method: str | None = None) -> ProcessPoolExecutor:
    """Silent workers, which end with the command."""
    context = multiprocessing.get_context(start_method)
    about = os.getpid(), context.get_start_method() == "forkserver"
    return ProcessPoolExecutor(count, context, _start_worker, about)


class MultiProc(WatchedMultiProc):
    """Its workers end with the command.

    With `keep_queue`, for nodes of one thread, a job waits for each worker. Otherwise workers
    idle while the scheduler is busy with its own nodes.
    """

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)
        self.pool.shutdown()  # type: ignore[has-type]
        self.pool = worker_pool(self.processors, plugin_args.get("mp_context"))
        self.processors *= 2 if plugin_args.get("keep_queue") else 1


def make_plugin(name: str, arguments: dict[str, Any], work: Path) -> Any:
    """A plugin for `Workflow.run`."""
    if name.startswith("SLURM") and not shutil.which("sbatch"):
        raise InputError(f"--plugin {name} needs sbatch, which is not on the PATH.", ExitCode.USAGE)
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
    ours = {"MultiProc": MultiProc, "SLURM": Slurm, "SLURMGraph": SlurmGraph}
    return (ours.get(name) or getattr(plugins, f"{name}Plugin"))(plugin_args=arguments)
