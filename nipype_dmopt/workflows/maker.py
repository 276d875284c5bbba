"""Make nodes with their options, their resources and the caching that suits them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nipype import MapNode, Node, Workflow
from nipype.interfaces.utility import IdentityInterface

from ..options.base import Options, OptionsInForce
from ..steps.runs.gather import LISTS

RUN_FIELDS = (*LISTS, "tr")  # the inputnode's fields that describe runs, such as bold_files
_LIGHT_GB = 0.5  # enough for a node that holds no run
_MB_PER_GB = 1024


@dataclass(frozen=True)
class Naming:
    """Where results go under the output folder, and which subsets of runs to combine as well."""

    key: str = "results"  # earlier results of this key are replaced
    prefix: str = ""  # precedes the names of the combined results
    run_prefixes: Sequence[str] = ()  # the same for each run; by default run-N/
    subsets: Mapping[str, Sequence[int]] = field(default_factory=dict)  # runs' indices, by prefix
    title: str = ""  # of the report
    notes: Sequence[str] = ()  # the caller's own warnings
    # Only a run's files whose names start with this are published. It is for analyses that share
    # their `run_prefixes` with another, as single trials do with the fit.
    run_files: str = ""


@dataclass(frozen=True)
class NodeMaker:
    """Makes a workflow's nodes, when it is called.

    The options and the limit on memory go to every interface that has a trait for them.
    `threads` and `mem_gb` are what a heavy node asks of the scheduler.
    """

    options: OptionsInForce
    threads: int
    mem_gb: float
    memory_limit_gb: float | None = None

    def __call__(
        self,
        interface: Any,
        name: str,
        *,
        map_over: Sequence[str] = (),
        is_heavy: bool = False,
        is_local: bool = False,
        hash_by_content: bool = False,
        option_groups: Sequence[type[Options]] | None = None,
    ) -> Node:
        """Return a node for an interface.

        Parameters
        ----------
        map_over
            The inputs to iterate over, which make it a MapNode.
        is_heavy
            It holds a run's data, and so gets all the threads and memory.
        is_local
            It runs in the main process, and is not submitted as a job.
        hash_by_content
            Its files are small and hashed whole, so a run whose description was rewritten
            unchanged is not fitted again.
        option_groups
            Set only these groups of options, and not the limit on memory.
        """
        self._set_options(interface, option_groups)
        if is_heavy:
            threads = self.threads
            mem_gb = self.mem_gb
        else:
            threads = 1
            mem_gb = min(_LIGHT_GB, self.mem_gb)
        arguments = {
            "name": name,
            "n_procs": threads,
            "mem_gb": mem_gb,
            "run_without_submitting": is_local,
        }
        if map_over:
            node = MapNode(interface, iterfield=list(map_over), **arguments)
        else:
            node = Node(interface, **arguments)
        node.interface.inputs.num_threads = threads
        node.plugin_args = {"sbatch_args": _sbatch_flags(threads, mem_gb)}
        execution = {"remove_unnecessary_outputs": "false"}  # later nodes read beside their inputs
        if hash_by_content:
            execution["hash_method"] = "content"
        node.config = {"execution": execution}
        return node

    def _set_options(self, interface: Any, groups: Sequence[type[Options]] | None) -> None:
        if groups is None:
            values = self.options.values()
            if self.memory_limit_gb:
                values["memory_gb"] = self.memory_limit_gb
        else:
            values = self.options.only(*groups).values()
        trait_names = interface.inputs.trait_names()
        accepted = {name: value for name, value in values.items() if name in trait_names}
        interface.inputs.trait_set(**accepted)


def _sbatch_flags(threads: int, mem_gb: float) -> str:
    """Return the flags that ask for a node's resources, which Nipype does not pass on to sbatch."""
    flags = f" --cpus-per-task={threads}"
    if mem_gb:
        flags += f" --mem={math.ceil(mem_gb * _MB_PER_GB)}M"
    return flags


def identity_node(name: str, fields: Sequence[str]) -> Node:
    """Return an `inputnode` or an `outputnode`, any of whose fields may stay undefined."""
    return Node(IdentityInterface(list(fields), mandatory_inputs=False), name=name)


def same(*names: str) -> list[tuple[str, str]]:
    """Return connections between outputs and inputs of the same name."""
    return [(name, name) for name in names]


def connect_if_present(
    workflow: Workflow, source_name: str, target: Node, connections: list[tuple[str, str]]
) -> None:
    """Connect the node of a name to a target, if the workflow has such a node."""
    source = workflow.get_node(source_name)
    if source:
        workflow.connect([(source, target, connections)])
