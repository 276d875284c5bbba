"""Run workflows, and find out which of them failed and why."""

import argparse
import gc
import io
import json
import logging
import multiprocessing
import os
import shutil
import signal
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from ...errors import ExitCode, InputError, explain, listing
from ...graphs.direct import Walk, run_walks
from ...io.files import read_text
from ...io.stored.runs import Run
from ...model.contrasts import label_of
from ...nodes.base import ERROR_FILE
from ...nodes.nipype_hooks import nodes_of, on_status
from ...nodes.output import RECEIPT
from ...resources import cpu_share, memory_limit
from ..arguments import PLUGINS
from ..console import log_failure, say
from .plugins import LOCAL, make_plugin, worker_pool
from .workspace import is_temporary, workspace

_OnNode = Callable[[Any, str], None] | None
_SMALL_GB = 0.05  # below this, starting processes costs more than it saves
_OVERHEAD_GB = 0.8  # what a fit needs beside its data
_TOP = "dmopt"


@dataclass(frozen=True)
class Engine:
    """With `is_direct`, no plugin or work folder was asked for, so Nipype need not run it."""

    plugin: str
    plugin_args: dict[str, Any]
    nprocs: int
    threads: int
    memory_gb: float | None
    work_dir: Path | None
    is_direct: bool = False

    def workers(self, workflows: Iterable[Workflow]) -> int:
        """How many steps can run side by side, by their threads and their memory."""
        if self.plugin != "MultiProc":
            return 1
        largest = max(node.mem_gb for each in workflows for node in nodes_of(each))
        return max(
            min(self.nprocs // self.threads, int(self.plugin_args["memory_gb"] / largest)), 1
        )

    def take_runs(self, workflow: Workflow, runs: Sequence[Run]) -> None:
        """Spare a first-level workflow preparing the `runs` again, which were checked already."""
        if self.is_direct:
            workflow.get_node("prepare").interface.checked_runs = runs

    def resources(self, data_gb: float) -> dict[str, Any]:
        """A workflow builder's arguments, for runs of this size."""
        wanted = round(2.1 * data_gb + _OVERHEAD_GB, 2)
        return {
            "omp_nthreads": self.threads,
            "mem_gb": min(wanted, self.memory_gb or wanted),
            "memory_limit_gb": self.memory_gb,
        }

    def give_cores(self, node: Node, share: float = 1.0) -> None:
        """For a node that runs when little else does."""
        if self.plugin == "MultiProc":
            node.n_procs = max(int(share * self.nprocs), 1)
        elif self.plugin == "Linear":
            node.n_procs = self.threads

    def run_here(self, node: Node) -> None:
        """For a node that reports its progress, which a worker could not show."""
        self.give_cores(node)
        node.run_without_submitting = self.plugin in LOCAL


def workflow_name(key: str) -> str:
    """A name that Nipype and schedulers accept, and that no other key shares."""
    return f"{label_of(key)}_{zlib.crc32(key.encode()):08x}"


def _plugin_file(path: Path) -> tuple[str | None, dict[str, Any]]:
    import yaml

    try:
        content = yaml.safe_load(read_text(path, "bytes in a JSON or MAT file"))
        name, arguments = content.get("plugin"), dict(content.get("plugin_args") or {})
    except InputError:
        raise
    except (yaml.YAMLError, AttributeError, RecursionError, TypeError, ValueError):
        raise InputError(f"{path} must be YAML with the keys 'plugin' and 'plugin_args'.") from None
    if arguments.get("mp_context") not in (None, *multiprocessing.get_all_start_methods()):
        raise InputError(f"{path}: mp_context must be fork, spawn or forkserver.")
    if name is not None and name not in PLUGINS:
        raise InputError(f"{path} names the plugin {name!r}. Use one of {listing(PLUGINS)}.")
    return name, arguments


def choose_engine(
    arguments: argparse.Namespace, runs: int, size_gb: float, analyses: int = 1
) -> Engine:
    named, more = _plugin_file(arguments.use_plugin) if arguments.use_plugin else (None, {})
    nprocs = arguments.nprocs or more.get("n_procs") or cpu_share()
    serial = nprocs == 1 or runs == 1 or (analyses == 1 and runs < 4 and size_gb < _SMALL_GB)
    plugin = arguments.plugin or named or ("Linear" if serial else "MultiProc")
    threads = {"Linear": nprocs, "MultiProc": max(nprocs // runs, 1)}.get(plugin, 1)
    threads = arguments.omp_nthreads or threads
    if plugin == "MultiProc":
        memory = arguments.mem or more.get("memory_gb") or 0.9 * memory_limit() / 2**30
        more = more | {"n_procs": nprocs, "memory_gb": memory, "raise_insufficient": False}
        more["keep_queue"] = threads == 1 and analyses > 1
    return Engine(
        plugin,
        more,
        nprocs,
        min(threads, nprocs) if plugin in LOCAL else threads,
        arguments.mem,
        arguments.work_dir,
        not (arguments.plugin or arguments.use_plugin or arguments.work_dir),
    )


class _ShowProgress(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "progress"):
            say(record.getMessage(), error=True)


@contextmanager
def _captured_log() -> Iterator[io.StringIO]:
    """Keep Nipype's chatter and tracebacks off the terminal, but for a long job's progress."""
    logger, text = logging.getLogger("nipype"), io.StringIO()
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [logging.StreamHandler(text), _ShowProgress()], False
    try:
        yield text
    finally:
        logger.handlers, logger.propagate = before


@contextmanager
def _progress(total: int) -> Iterator[_OnNode]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = (
        SpinnerColumn(),
        TextColumn("{task.description:<10}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=total)

        def update(node: Any, status: str) -> None:
            is_part = node.name.startswith("_")
            bar.update(
                task,
                description=node.name.strip("_0123456789"),
                advance=status == "end" and not is_part,
            )

        yield update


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

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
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
    for cause in ("No space left on device", "Disk quota exceeded", "File too large"):
        if cause in text:
            return explain(OSError(0, cause))
    if isinstance(raised, InputError):
        return explain(raised)
    if plugin not in LOCAL:
        return (
            f"A {plugin} job failed or was cancelled, perhaps at its limit of time or memory.",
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


def _run_directly(
    workflows: Mapping[Path, Workflow], engine: Engine, work: Path, on_node: _OnNode
) -> Exception | None:
    """Each in its folder, which goes once it has ended well. Returns an error, if there was one."""

    def walk_in(folder: Path) -> Walk:
        return Walk(workflows[folder], lambda name, number, _: folder / f"{name}-{number}")

    folders, workers = (
        {walk_in(folder): folder for folder in workflows},
        engine.workers(workflows.values()),
    )
    with worker_pool(workers) if workers > 1 else nullcontext() as pool, _stop_cleanly(None, work):
        for walk in run_walks(list(folders), pool, 2 * workers - 1, on_node):
            if not walk.error:
                shutil.rmtree(folders[walk])
                folders[walk].mkdir()
                (folders[walk] / RECEIPT).touch()
    return next((walk.error for walk in folders if walk.error), None)


def _run_in_nipype(
    workflows: Mapping[Path, Workflow], engine: Engine, work: Path, on_node: _OnNode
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
        _captured_log() as log,
    ):
        folders = {key: work / _TOP / workflow.name for key, workflow in workflows.items()}
        run = _run_directly if engine.is_direct else _run_in_nipype
        with _progress(sum(len(nodes_of(each)) - 2 for each in workflows.values())) as update:
            gc.freeze()  # or collecting garbage looks at all that was imported, again and again
            try:
                raised = run({folders[k]: w for k, w in workflows.items()}, engine, work, update)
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
