"""Choose what runs a command's workflows, and with how many cores and how much memory."""

import argparse
import multiprocessing
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from ...errors import InputError, counted, listing
from ...io.files import read_text
from ...io.stored.runs import Run
from ...model.contrasts import label_of
from ...resources import cpu_share, memory_limit, spare_tasks
from ..arguments import PLUGINS
from ..console import say
from .plugins import LOCAL, require_scheduler

_SMALL_GB = 0.05  # below this, starting processes costs more than it saves
_TASKS_A_CORE = 5  # a worker with its watcher, its readers, and its share of the pool's threads
_OVERHEAD_GB = 0.8  # what a fit needs beside its data


@dataclass(frozen=True)
class Engine:
    """`items` is the number of runs or subjects that there are to share out."""

    plugin: str
    plugin_args: dict[str, Any]
    nprocs: int
    threads: int
    memory_gb: float | None
    work_dir: Path | None
    items: int

    def take_runs(self, workflow: Workflow, runs: Sequence[Run]) -> None:
        """Spare a first-level workflow preparing the `runs` again, which were checked already."""
        if self.plugin in LOCAL and not self.work_dir:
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


def _allowed(cores: int) -> int:
    """Fewer, where a cap on processes leaves no room for their workers and threads."""
    allowed = max(spare_tasks(_TASKS_A_CORE * cores) // _TASKS_A_CORE, 1) if cores > 1 else 1
    if allowed < cores:
        say(
            f"warning: A cap on processes (ulimit -u) leaves room for {counted(allowed, 'core')}.",
            error=True,
        )
    return allowed


def choose_engine(
    arguments: argparse.Namespace, runs: int, size_gb: float, analyses: int = 1
) -> Engine:
    named, more = _plugin_file(arguments.use_plugin) if arguments.use_plugin else (None, {})
    nprocs = _allowed(arguments.nprocs or more.get("n_procs") or cpu_share())
    serial = nprocs == 1 or runs == 1 or (analyses == 1 and runs < 4 and size_gb < _SMALL_GB)
    plugin = arguments.plugin or named or ("Linear" if serial else "MultiProc")
    require_scheduler(plugin)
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
        runs,
    )
