"""Run workflows, and find out which of them failed and why.

Nipype raises one error for a whole graph, so outcomes are read from files in the work folder. A
workflow has succeeded if its `publish` node left a *receipt*, which is an empty file. A node that
fails leaves its message and exit code in `ERROR_FILE`.
"""

import gc
import io
import json
import logging
import multiprocessing
import os
import shutil
import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from nipype import Workflow

from ...errors import NO_SPACE, ExitCode, InputError, explain, shortage
from ...interfaces.base import ERROR_FILE
from ...interfaces.nipype_hooks import nodes_of, on_status
from ...interfaces.output import RECEIPT
from ..console import log_failure
from .engine import Engine
from .plugins import LOCAL_PLUGINS, make_plugin
from .progress import NodeCallback, ProgressHandler, progress_bar
from .workspace import is_temporary, workspace

_TOP_WORKFLOW = "dmopt"  # holds all others, so their folders lie in one of this name
_SHOW_CURSOR = "\x1b[?25h"  # the progress bar hides it
# Round choices, none of which affects a result.
_LOCAL_POLL_SECONDS = 0.02  # between Nipype's looks at its jobs
_CLUSTER_POLL_SECONDS = 0.5
_KILL_WAIT_SECONDS = 2  # for a killed worker to be gone
_MOST_JOB_LOGS = 200  # that are copied into a failure's log


@contextmanager
def _captured_log(progress: ProgressHandler) -> Iterator[io.StringIO]:
    """Keep Nipype's chatter and tracebacks off the terminal, but for a long job's progress."""
    logger = logging.getLogger("nipype")
    old_handlers = logger.handlers
    old_propagate = logger.propagate
    log = io.StringIO()
    logger.handlers = [logging.StreamHandler(log), progress]
    logger.propagate = False
    try:
        yield log
    finally:
        logger.handlers = old_handlers
        logger.propagate = old_propagate


def _abandon(plugin: Any, work: Path) -> None:
    """End the workers and a scheduler's jobs, remove a temporary work folder, and say so."""
    for child in multiprocessing.active_children():
        child.kill()
        child.join(_KILL_WAIT_SECONDS)
    if hasattr(plugin, "cancel"):
        plugin.cancel()
    if is_temporary(work):
        shutil.rmtree(work, ignore_errors=True)
    message = "dmopt: interrupted. Run the same command again to finish.\n"
    if os.isatty(2):
        message = f"{_SHOW_CURSOR}\n{message}"
    os.write(2, message.encode())  # `print` is not safe in a signal's handler


@contextmanager
def _stop_cleanly(plugin: Any, work: Path) -> Iterator[None]:
    """Stop at once on a signal. Nipype would take Ctrl-C for one node's failure, and go on."""
    command_pid = os.getpid()

    def stop(signal_number: int, _: object) -> None:
        if os.getpid() == command_pid:  # forked workers inherit this handler
            _abandon(plugin, work)
        os._exit(128 + signal_number)  # the shell's code for an end by a signal

    signal_numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal_numbers.append(signal.SIGHUP)
    old_handlers = {}
    for number in signal_numbers:
        old_handlers[number] = signal.signal(number, stop)
    try:
        yield
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, handler)


def _explain_failure(
    folder: Path, raised: Exception | None, log: str, plugin: str
) -> tuple[str, int]:
    """The message and exit code for the failed workflow that has this work `folder`.

    A node's own record of its error comes first. Otherwise the cause is sought in the `log` and in
    what Nipype `raised`.
    """
    for path in sorted(folder.rglob(ERROR_FILE)):
        with suppress(ValueError):  # a full disk can cut the record short
            record = json.loads(path.read_text())
            return record["message"], record["code"]
    text = f"{log}{raised}"
    for cause in NO_SPACE:
        if cause in text:
            return explain(OSError(0, cause))
    if isinstance(raised, InputError):
        return explain(raised)
    shortage_message = shortage(text)
    if shortage_message:
        return shortage_message, ExitCode.FAILED
    if plugin not in LOCAL_PLUGINS:
        return (
            f"A {plugin} job left no result. It was cancelled, could not start, or reached its "
            "limit of time or memory.",
            ExitCode.FAILED,
        )
    if "BrokenProcessPool" in f"{text}{raised!r}":
        return (
            "A worker was killed, perhaps for lack of memory. Lower --nprocs, or pass --mem.",
            ExitCode.FAILED,
        )
    lines = str(raised).strip().splitlines() or ["no result"]
    return explain(RuntimeError(lines[-1]))


def _remove_earlier_outcomes(folder: Path) -> None:
    """Remove the errors and receipts that an earlier command left in a work folder."""
    stale_files = [*folder.rglob(ERROR_FILE), *folder.rglob(RECEIPT)]
    for path in stale_files:
        path.unlink()


def _run_in_nipype(
    workflows: list[Workflow], engine: Engine, work: Path, on_node: NodeCallback
) -> Exception | None:
    """Run the workflows as one graph; returns what Nipype raised, if anything."""
    poll_seconds = _CLUSTER_POLL_SECONDS
    if engine.plugin in LOCAL_PLUGINS:
        poll_seconds = _LOCAL_POLL_SECONDS
    top = Workflow(_TOP_WORKFLOW, base_dir=str(work))
    top.add_nodes(workflows)
    top.config["execution"] |= {
        "crashdump_dir": str(work / "crashes"),
        "crashfile_format": "txt",
        "create_report": "false",
        "poll_sleep_duration": poll_seconds,
    }
    for workflow in workflows:
        _remove_earlier_outcomes(_folder_of(workflow, work))
    plugin = make_plugin(engine.plugin, {"sbatch_args": ""} | engine.plugin_args, work)
    on_status(plugin, on_node)
    try:
        with _stop_cleanly(plugin, work):
            top.run(plugin)
    except Exception as error:
        return error
    return None


def _folder_of(workflow: Workflow, work: Path) -> Path:
    return work / _TOP_WORKFLOW / workflow.name


def _slurm_output(work: Path) -> str:
    """What SLURM's last jobs printed, if it ran any."""
    paths = sorted(work.glob(f"{_TOP_WORKFLOW}/batch/slurm-*.out"))
    return "".join(path.read_text(errors="replace") for path in paths[-_MOST_JOB_LOGS:])


def _failures(
    workflows: Mapping[str, Workflow],
    engine: Engine,
    work: Path,
    raised: Exception | None,
    log: io.StringIO,
) -> dict[str, InputError]:
    """The error of each workflow that left no receipt of its results, by its key."""
    failed_folders = {}
    for key, workflow in workflows.items():
        folder = _folder_of(workflow, work)
        if not any(folder.rglob(RECEIPT)):
            failed_folders[key] = folder
    if not failed_folders:
        return {}
    details = log.getvalue() + _slurm_output(work)
    pointer_to_log = log_failure(raised, details, engine.work_dir)
    failures = {}
    for key, folder in failed_folders.items():
        message, code = _explain_failure(folder, raised, details, engine.plugin)
        failures[key] = InputError(message + pointer_to_log, code)
    return failures


def run_workflows(
    workflows: Mapping[str, Workflow], engine: Engine, out: Path
) -> dict[str, InputError]:
    """Run workflows that end in a `publish` node; returns the failures by the same keys."""
    names = [workflow.name for workflow in workflows.values()]
    work_parent = None
    if engine.plugin not in LOCAL_PLUGINS:
        work_parent = out  # other machines must see the work folder, and they can see this one
    n_nodes = 0
    for workflow in workflows.values():
        n_nodes += len(nodes_of(workflow)) - 2  # Nipype runs neither inputnode nor outputnode
    with workspace(engine.work_dir, names, work_parent) as work:
        progress = ProgressHandler(engine.n_items)
        with _captured_log(progress) as log:
            with progress_bar(n_nodes, progress) as on_node:
                gc.freeze()  # or collecting garbage looks at all that was imported, again and again
                try:
                    raised = _run_in_nipype(list(workflows.values()), engine, work, on_node)
                finally:
                    gc.unfreeze()
            return _failures(workflows, engine, work, raised, log)


def run_one(workflow: Workflow, engine: Engine, out: Path) -> None:
    """Run a workflow, and raise its failure."""
    failures = run_workflows({"only": workflow}, engine, out)
    if failures:
        raise failures["only"]
