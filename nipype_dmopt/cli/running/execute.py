"""Run workflows, and find out which of them failed and why."""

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
from .plugins import LOCAL, make_plugin
from .progress import OnNode, ShowProgress, progress_bar
from .workspace import is_temporary, workspace

_TOP = "dmopt"


@contextmanager
def _captured_log(progress: ShowProgress) -> Iterator[io.StringIO]:
    """Keep Nipype's chatter and tracebacks off the terminal, but for a long job's progress."""
    logger, text = logging.getLogger("nipype"), io.StringIO()
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [logging.StreamHandler(text), progress], False
    try:
        yield text
    finally:
        logger.handlers, logger.propagate = before


@contextmanager
def _stop_cleanly(plugin: Any, work: Path) -> Iterator[None]:
    """Nipype takes Ctrl-C for one node's failure and goes on, so stop here and now."""
    owner = os.getpid()

    def stop(number: int, _: object) -> None:
        if os.getpid() == owner:
            for child in multiprocessing.active_children():
                child.kill()
                child.join(2)
            getattr(plugin, "cancel", list)()
            if is_temporary(work):
                shutil.rmtree(work, ignore_errors=True)
            cursor = "\x1b[?25h\n" if os.isatty(2) else ""
            os.write(
                2, f"{cursor}dmopt: interrupted. Run the same command again to finish.\n".encode()
            )
        os._exit(128 + number)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _failure(folder: Path, raised: Exception | None, log: str, plugin: str) -> tuple[str, int]:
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
    if message := shortage(text):
        return message, ExitCode.FAILED
    if plugin not in LOCAL:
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
    return explain(
        RuntimeError(str(raised).strip().splitlines()[-1] if str(raised).strip() else "no result")
    )


def _run_in_nipype(
    workflows: Mapping[Path, Workflow], engine: Engine, work: Path, on_node: OnNode
) -> Exception | None:
    top = Workflow(_TOP, base_dir=str(work))
    top.add_nodes(list(workflows.values()))
    top.config["execution"] |= {
        "crashdump_dir": str(work / "crashes"),
        "crashfile_format": "txt",
        "create_report": "false",
        "poll_sleep_duration": 0.02 if engine.plugin in LOCAL else 0.5,
    }
    for folder in workflows:
        for stale in (*folder.rglob(ERROR_FILE), *folder.rglob(RECEIPT)):
            stale.unlink()
    plugin = make_plugin(engine.plugin, {"sbatch_args": ""} | engine.plugin_args, work)
    on_status(plugin, on_node)
    try:
        with _stop_cleanly(plugin, work):
            top.run(plugin)
    except Exception as error:
        return error
    return None


def run_workflows(
    workflows: Mapping[str, Workflow], engine: Engine, out: Path
) -> dict[str, InputError]:
    """Run workflows that end in a `publish` node; returns the failures by the same keys."""
    names, is_local = [workflow.name for workflow in workflows.values()], engine.plugin in LOCAL
    # Other machines must see the work folder, and they can see the output folder.
    with (
        workspace(engine.work_dir, names, None if is_local else out) as work,
        _captured_log(progress := ShowProgress(engine.items)) as log,
    ):
        folders = {key: work / _TOP / workflow.name for key, workflow in workflows.items()}
        with progress_bar(
            sum(len(nodes_of(w)) - 2 for w in workflows.values()), progress
        ) as update:
            gc.freeze()  # or collecting garbage looks at all that was imported, again and again
            try:
                raised = _run_in_nipype(
                    {folders[k]: w for k, w in workflows.items()}, engine, work, update
                )
            finally:
                gc.unfreeze()
        failed = {key: folder for key, folder in folders.items() if not any(folder.rglob(RECEIPT))}
        if not failed:
            return {}
        outputs = (
            path.read_text(errors="replace")
            for path in sorted(work.glob(f"{_TOP}/batch/slurm-*.out"))[-200:]
        )
        details = log.getvalue() + "".join(outputs)
        where = log_failure(raised, details, engine.work_dir)
        causes = {
            key: _failure(folder, raised, details, engine.plugin) for key, folder in failed.items()
        }
        return {key: InputError(message + where, code) for key, (message, code) in causes.items()}


def run_one(workflow: Workflow, engine: Engine, out: Path) -> None:
    """Run a workflow, and raise its failure."""
    for error in run_workflows({"only": workflow}, engine, out).values():
        raise error
