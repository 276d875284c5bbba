"""This job's share of the machine."""

import math
import os
import resource
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Resources:
    """What one step may use. A run that needs over half of `memory_gb` is fitted from disk."""

    threads: int = 1
    memory_gb: float | None = None


def _numbers(path: str) -> list[int]:
    try:
        return [int(word) for word in Path(path).read_text().split()]
    except (OSError, ValueError):
        return []


def _environment(name: str) -> list[int]:
    value = os.environ.get(name, "")
    return [int(value)] if value.isdigit() and int(value) else []


def cpu_share() -> int:
    """The CPUs that the affinity mask, the cgroup and SLURM all allow."""
    has_affinity = hasattr(os, "sched_getaffinity")
    shares = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    if len(quota := _numbers("/sys/fs/cgroup/cpu.max")) == 2:
        shares.append(math.ceil(quota[0] / quota[1]))
    shares += _environment("SLURM_CPUS_PER_TASK") or _environment("SLURM_CPUS_ON_NODE")
    return max(min(shares), 1)


def memory_limit() -> float:
    """The bytes that the machine, the cgroup, the process's limits and SLURM all allow."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += _numbers("/sys/fs/cgroup/memory.max")
    limits += [2**20 * size for size in _environment("SLURM_MEM_PER_NODE")]
    limits += [2**20 * size * cpu_share() for size in _environment("SLURM_MEM_PER_CPU")]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(address_space)
    return float(min(limits))
