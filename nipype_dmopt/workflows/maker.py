"""Make nodes with their options, their resources and the caching that suits them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nipype import MapNode, Node
from nipype.interfaces.utility import IdentityInterface

from ..options.base import Options, OptionsInForce
from ..steps.runs.gather import LISTS

RUN_FIELDS = (*LISTS, "tr")
_LIGHT_GB = 0.5  # enough for a node that holds no run


@dataclass(frozen=True)
class Naming:
    """Where results go under the output folder, and which subsets of runs to combine as well."""

    key: str = "results"
    prefix: str = ""
    run_prefixes: Sequence[str] = ()
    subsets: Mapping[str, Sequence[int]] = field(default_factory=dict)
    title: str = ""
    notes: Sequence[str] = ()
    run_files: str = ""  # where analyses share the runs' prefixes: what this one's names start with


@dataclass(frozen=True)
class NodeMaker:
    """Options and the limit on memory go to every interface that has a trait for them."""

    options: OptionsInForce
    threads: int
    mem_gb: float
    memory_limit_gb: float | None = None

    def __call__(
        self,
        interface: Any,
        name: str,
        *,
        over: Sequence[str] = (),
        heavy: bool = False,
        local: bool = False,
        by_content: bool = False,
        only: Sequence[type[Options]] | None = None,
    ) -> Node:
        """A node, or a MapNode `over` some inputs; `only` limits it to some groups of options.

        With `by_content`, its files are small and hashed whole, so a run whose description was
        rewritten unchanged is not fitted again.
        """
        values = (self.options if only is None else self.options.only(*only)).values()
        if self.memory_limit_gb and only is None:
            values["memory_gb"] = self.memory_limit_gb
        names = interface.inputs.trait_names()
        interface.inputs.trait_set(**{k: v for k, v in values.items() if k in names})
        threads, memory = (self.threads, self.mem_gb) if heavy else (1, min(_LIGHT_GB, self.mem_gb))
        resources = {
            "name": name,
            "n_procs": threads,
            "mem_gb": memory,
            "run_without_submitting": local,
        }
        node = MapNode(interface, list(over), **resources) if over else Node(interface, **resources)
        node.interface.inputs.num_threads = threads
        # Nipype does not pass a node's resources on to sbatch.
        request = f" --mem={math.ceil(memory * 1024)}M" * bool(memory)
        node.plugin_args = {"sbatch_args": f" --cpus-per-task={threads}{request}"}
        execution = {"remove_unnecessary_outputs": "false"}  # later nodes read beside their inputs
        node.config = {"execution": execution | ({"hash_method": "content"} if by_content else {})}
        return node


def identity(name: str, fields: Sequence[str]) -> Node:
    return Node(IdentityInterface(list(fields), mandatory_inputs=False), name=name)


def same(*names: str) -> list[tuple[str, str]]:
    """Connections between outputs and inputs of the same name."""
    return [(name, name) for name in names]
