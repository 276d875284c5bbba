"""This job's share of the machine."""

import math
import os
import resource
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

# A control group's files, in version 2 and then in version 1.
_CPU_QUOTA_FILES = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
# Above `memory.high`, a job is slowed to a crawl.
_MEMORY_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")
_MEGABYTE = 2**20  # bytes; SLURM's unit of memory


@dataclass(frozen=True)
class Resources:
    """What one step may use. A run that needs over half of `memory_gb` is fitted from disk."""

    threads: int = 1
    memory_gb: float | None = None


def _read_words(path: Path) -> list[str]:
    """The words of a file, or none if it cannot be read."""
    try:
        return path.read_text().split()
    except OSError:
        return []


def _is_positive_integer(word: str) -> bool:
    return word.isdigit() and int(word) > 0


def _read_limits(cgroup: Path, file_names: tuple[str, ...]) -> list[int]:
    """The numbers above zero in a cgroup's files. The words for no limit are `max` and -1."""
    limits = []
    for file_name in file_names:
        for word in _read_words(cgroup / file_name):
            if _is_positive_integer(word):
                limits.append(int(word))
    return limits


def _cgroup_folders(root: Path) -> Iterator[Path]:
    """The folders of this process's control groups, in version 1 or 2, and of all above them."""
    mount_point = root / "sys/fs/cgroup"
    lines = _read_words(root / "proc/self/cgroup") or ["0::/"]
    for line in lines:
        # A line is ID:CONTROLLERS:PATH. Version 2 names no controllers.
        _, _, after_id = line.partition(":")
        controllers, _, path = after_id.partition(":")
        cgroup = Path(path.lstrip("/"))
        # Controllers may be mounted together, as `cpu,cpuacct`, or each by itself.
        hierarchies = dict.fromkeys([controllers, *controllers.split(",")])
        for hierarchy in hierarchies:
            for level in (cgroup, *cgroup.parents):
                yield mount_point / hierarchy / level


def _limit_in_environment(variable: str) -> int | None:
    """The number above zero that an environment variable holds, if it does."""
    value = os.environ.get(variable, "")
    if _is_positive_integer(value):
        return int(value)
    return None


def cpu_share(root: Path = Path("/")) -> int:
    """The CPUs that the affinity mask, the cgroups and SLURM all allow."""
    if hasattr(os, "sched_getaffinity"):
        limits = [len(os.sched_getaffinity(0))]
    else:
        limits = [os.cpu_count() or 1]
    for cgroup in _cgroup_folders(root):
        quota_and_period = _read_limits(cgroup, _CPU_QUOTA_FILES)
        if len(quota_and_period) == 2:
            quota, period = quota_and_period
            limits.append(math.ceil(quota / period))
    for variable in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if cpus := _limit_in_environment(variable):
            limits.append(cpus)
            break
    return max(min(limits), 1)


def spare_tasks(most: int) -> int:
    """How many more threads or processes may be started, up to `most`.

    A cap counts all of a user's or a container's, so only trying tells.
    """
    release = threading.Event()
    threads: list[threading.Thread] = []
    with suppress(RuntimeError):
        while len(threads) < most:
            thread = threading.Thread(target=release.wait)
            thread.start()
            threads.append(thread)
    release.set()
    for thread in threads:
        thread.join()
    return len(threads)


def memory_limit(root: Path = Path("/")) -> float:
    """The bytes that the machine, the cgroup, the process's limits and SLURM all allow."""
    physical_memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [physical_memory]
    for cgroup in _cgroup_folders(root):
        limits += _read_limits(cgroup, _MEMORY_LIMIT_FILES)
    if megabytes := _limit_in_environment("SLURM_MEM_PER_NODE"):
        limits.append(_MEGABYTE * megabytes)
    if megabytes := _limit_in_environment("SLURM_MEM_PER_CPU"):
        limits.append(_MEGABYTE * megabytes * cpu_share(root))
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space > 0:
        limits.append(address_space)
    return float(min(limits))
