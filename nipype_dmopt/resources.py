"""This job's share of the machine."""

import math
import os
import resource
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_MEMORY_LIMITS = ("max", "high", "limit_in_bytes")  # above `high`, a job is slowed to a crawl


@dataclass(frozen=True)
class Resources:
    """What one step may use. A run that needs over half of `memory_gb` is fitted from disk."""

    threads: int = 1
    memory_gb: float | None = None


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _numbers(*paths: Path) -> list[int]:
    """Those above zero; the words for no limit are `max` and -1."""
    return [int(word) for path in paths for word in _words(path) if word.isdigit() and int(word)]


def _cgroups(root: Path) -> Iterator[Path]:
    """The folders of this process's control groups, in version 1 or 2, and of all above them."""
    top = root / "sys/fs/cgroup"
    for line in _words(root / "proc/self/cgroup") or ["0::/"]:
        _, controllers, path = (*line.split(":", 2), "", "")[:3]
        own = Path(path.lstrip("/"))
        for name in dict.fromkeys([controllers, *controllers.split(",")]):
            yield from (top / name / level for level in (own, *own.parents))


def _environment(name: str) -> list[int]:
    value = os.environ.get(name, "")
    return [int(value)] if value.isdigit() and int(value) else []


def cpu_share(root: Path = Path("/")) -> int:
    """The CPUs that the affinity mask, the cgroups and SLURM all allow."""
    has_affinity = hasattr(os, "sched_getaffinity")
    shares = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for group in _cgroups(root):
        quota = _numbers(
            *(group / f"cpu.{name}" for name in ("max", "cfs_quota_us", "cfs_period_us"))
        )
        shares += [math.ceil(quota[0] / quota[1])] if len(quota) == 2 else []
    shares += _environment("SLURM_CPUS_PER_TASK") or _environment("SLURM_CPUS_ON_NODE")
    return max(min(shares), 1)


def spare_tasks(most: int) -> int:
    """How many more threads or processes may be started, up to `most`.

    A cap counts all of a user's or a container's, so only trying tells.
    """
    release, started = threading.Event(), list[threading.Thread]()
    with suppress(RuntimeError):
        while len(started) < most:
            (thread := threading.Thread(target=release.wait)).start()
            started.append(thread)
    release.set()
    for thread in started:
        thread.join()
    return len(started)


def memory_limit(root: Path = Path("/")) -> float:
    """The bytes that the machine, the cgroup, the process's limits and SLURM all allow."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for group in _cgroups(root):
        limits += _numbers(*(group / f"memory.{name}" for name in _MEMORY_LIMITS))
    limits += [2**20 * size for size in _environment("SLURM_MEM_PER_NODE")]
    limits += [2**20 * size * cpu_share() for size in _environment("SLURM_MEM_PER_CPU")]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(address_space)
    return float(min(limits))
