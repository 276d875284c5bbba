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
from .plugins import LOCAL_PLUGINS, require_scheduler

# For one analysis with fewer and smaller runs, starting processes costs more than it saves.
_FEW_RUNS = 4
_SMALL_GB = 0.05
# Tasks are processes and threads, as `ulimit -u` counts them. A core needs a worker, the threads
# that watch its parent and read its data, and its share of the pool's threads.
_TASKS_A_CORE = 5
# The memory that a node asks for is a rule of thumb: a little over twice its data, and what a fit
# needs beside its data.
_GB_PER_DATA_GB = 2.1
_OVERHEAD_GB = 0.8
_USABLE_MEMORY_SHARE = 0.9  # as in Nipype's own default for MultiProc


@dataclass(frozen=True)
class Engine:
    """A Nipype plugin, and the cores and memory that it may use."""

    plugin: str
    plugin_args: dict[str, Any]
    nprocs: int
    threads: int  # for each node
    memory_gb: float | None  # the user's limit
    work_dir: Path | None
    n_items: int  # the runs or subjects that there are to share out

    def reuse_checked_runs(self, workflow: Workflow, runs: Sequence[Run]) -> None:
        """Spare a first-level workflow preparing the `runs` again, which were checked already."""
        if self.plugin in LOCAL_PLUGINS and not self.work_dir:
            workflow.get_node("prepare").interface.checked_runs = runs

    def resources(self, data_gb: float) -> dict[str, Any]:
        """A workflow builder's arguments, for runs whose masked data take up to `data_gb`."""
        node_gb = round(_GB_PER_DATA_GB * data_gb + _OVERHEAD_GB, 2)
        if self.memory_gb:
            node_gb = min(node_gb, self.memory_gb)
        return {"omp_nthreads": self.threads, "mem_gb": node_gb, "memory_limit_gb": self.memory_gb}

    def give_cores(self, node: Node, share: float = 1.0) -> None:
        """Give a `share` of all cores to a node that runs when little else does."""
        if self.plugin == "MultiProc":
            node.n_procs = max(int(share * self.nprocs), 1)
        elif self.plugin == "Linear":
            node.n_procs = self.threads

    def run_here(self, node: Node) -> None:
        """Run a node in this process, since a worker could not show its progress."""
        self.give_cores(node)
        node.run_without_submitting = self.plugin in LOCAL_PLUGINS


def workflow_name(key: str) -> str:
    """A name that Nipype and schedulers accept, and that no other key shares."""
    checksum = zlib.crc32(key.encode())
    return f"{label_of(key)}_{checksum:08x}"


def _read_plugin_file(path: Path) -> tuple[str | None, dict[str, Any]]:
    """The plugin that the file of --use-plugin names, if any, and its arguments."""
    import yaml

    try:
        content = yaml.safe_load(read_text(path, "bytes in a JSON or MAT file"))
        plugin = content.get("plugin")
        plugin_args = dict(content.get("plugin_args") or {})
    except InputError:  # it is a ValueError, but has a better message than the one below
        raise
    except (yaml.YAMLError, AttributeError, RecursionError, TypeError, ValueError):
        raise InputError(f"{path} must be YAML with the keys 'plugin' and 'plugin_args'.") from None
    start_method = plugin_args.get("mp_context")
    if start_method is not None and start_method not in multiprocessing.get_all_start_methods():
        raise InputError(f"{path}: mp_context must be fork, spawn or forkserver.")
    for name in ("n_procs", "memory_gb"):
        if not isinstance(plugin_args.get(name), int | float | None):
            raise InputError(f"{path}: {name} must be a number; it is {plugin_args[name]!r}.")
    if plugin is not None and plugin not in PLUGINS:
        raise InputError(f"{path} names the plugin {plugin!r}. Use one of {listing(PLUGINS)}.")
    return plugin, plugin_args


def _usable_cores(cores: int) -> int:
    """The `cores`, or fewer where a cap on processes leaves no room for their threads."""
    if cores <= 1:
        return 1
    n_tasks = spare_tasks(_TASKS_A_CORE * cores)
    usable = max(n_tasks // _TASKS_A_CORE, 1)
    if usable < cores:
        say(
            f"warning: A cap on processes (ulimit -u) leaves room for {counted(usable, 'core')}.",
            error=True,
        )
    return usable


def _local_plugin(nprocs: int, n_items: int, run_gb: float, n_analyses: int) -> str:
    """The plugin where the user names none: worker processes, if they would pay."""
    is_small = n_analyses == 1 and n_items < _FEW_RUNS and run_gb < _SMALL_GB
    if nprocs == 1 or n_items == 1 or is_small:
        return "Linear"
    return "MultiProc"


def _default_threads(plugin: str, nprocs: int, n_items: int) -> int:
    """The threads for each node: the cores that the other nodes leave it, or one on a cluster."""
    if plugin == "Linear":
        return nprocs
    if plugin == "MultiProc":
        return max(nprocs // n_items, 1)
    return 1


def choose_engine(
    arguments: argparse.Namespace, n_items: int, run_gb: float, n_analyses: int = 1
) -> Engine:
    """The engine for `n_items` runs or subjects, whose largest run has `run_gb`.

    A flag wins over the file of --use-plugin, and that over our own choice.
    """
    plugin_in_file = None
    plugin_args: dict[str, Any] = {}
    if arguments.use_plugin:
        plugin_in_file, plugin_args = _read_plugin_file(arguments.use_plugin)
    nprocs = _usable_cores(arguments.nprocs or plugin_args.get("n_procs") or cpu_share())
    plugin = arguments.plugin or plugin_in_file
    if not plugin:
        plugin = _local_plugin(nprocs, n_items, run_gb, n_analyses)
    require_scheduler(plugin)
    threads = arguments.omp_nthreads or _default_threads(plugin, nprocs, n_items)
    if plugin == "MultiProc":
        memory_gb = arguments.mem or plugin_args.get("memory_gb")
        if not memory_gb:
            memory_gb = _USABLE_MEMORY_SHARE * memory_limit() / 2**30
        plugin_args["n_procs"] = nprocs
        plugin_args["memory_gb"] = memory_gb
        plugin_args["raise_insufficient"] = False
        plugin_args["keep_queue"] = threads == 1 and n_analyses > 1
    if plugin in LOCAL_PLUGINS:
        threads = min(threads, nprocs)
    return Engine(
        plugin=plugin,
        plugin_args=plugin_args,
        nprocs=nprocs,
        threads=threads,
        memory_gb=arguments.mem,
        work_dir=arguments.work_dir,
        n_items=n_items,
    )
