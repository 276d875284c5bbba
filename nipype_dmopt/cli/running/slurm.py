"""Nipype's SLURM engines, mended to spare the controller and to outlast its silences."""

import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from ...errors import ExitCode, InputError
from ...interfaces.nipype_hooks import BatchSettings, SlurmByGraph, SlurmByNode

# What sbatch says where another try may succeed.
_TRANSIENT_ERROR = re.compile(
    "timed out|unable to contact|temporarily|try again|connection re|zero bytes|"
    "transport endpoint|not available at the moment|standby mode",
    re.IGNORECASE,
)
_MEMORY_FLAG = re.compile(r"--mem(-per-[cg]pu)?\b")
_CLUSTER_FLAG = re.compile(r"(?:^| )(?:-M|--clusters?)[= ]?([^ ,]+)")  # finds the first it names
_PATIENCE_SECONDS = 900.0  # for which the controller may be silent
# The seconds between two looks at the queue, and how they grow while no job ends. They are round
# choices that spare the controller.
_SHORTEST_PAUSE = 2.1
_LONGEST_PAUSE = 30.0
_PAUSE_GROWTH = 1.15
_IDLE_SECONDS = 0.1  # between two checks of whether that pause is over


def _call(*command: str) -> subprocess.CompletedProcess[str]:
    """Run a program without the user's defaults for squeue and scancel, which could hide jobs."""
    environment = {}
    for name, value in os.environ.items():
        if not name.startswith(("SQUEUE_", "SCANCEL_")):
            environment[name] = value
    return subprocess.run(command, capture_output=True, text=True, check=False, env=environment)


def _cluster_flags(cluster: str) -> list[str]:
    """The flags that address a cluster; none for the usual one, whose name is empty."""
    if cluster:
        return [f"--clusters={cluster}"]
    return []


def sbatch_arguments(node_flags: str, user_flags: str, template: str = "") -> list[str]:
    """A job's arguments for sbatch. The user's come last, so that they win.

    sbatch refuses two ways to ask for memory. So the node's request is dropped where the user has
    one, in their flags, in the `template` of the scripts, or in the environment.

    >>> sbatch_arguments("--cpus-per-task=2 --mem=900M", "--mem-per-cpu 1G")
    ['--cpus-per-task=2', '--mem-per-cpu', '1G']
    """
    has_memory_flag = _MEMORY_FLAG.search(f"{user_flags} {template}")
    has_memory_variable = any(name.startswith("SBATCH_MEM_PER") for name in os.environ)
    node_words = shlex.split(node_flags)
    if has_memory_flag or has_memory_variable:
        node_words = [word for word in node_words if not _MEMORY_FLAG.match(word)]
    return node_words + shlex.split(user_flags)


def _sbatch_command(script: str, name: str, arguments: list[str]) -> list[str]:
    """The command that submits a script, with its log beside it."""
    log_pattern = Path(script).with_name("slurm-%j.out").as_posix()
    # sbatch expands each %, so those of the script's folder are doubled, and that of %j is not.
    log_pattern = log_pattern.replace("%", "%%", script.count("%"))
    return [
        "sbatch",
        "--parsable",
        f"--job-name={name}",
        f"--output={log_pattern}",
        *arguments,
        script,
    ]


class Jobs:
    """The jobs that were submitted. One `squeue` a cluster answers for all of them."""

    def __init__(self) -> None:
        self.waiting: dict[str, str] = {}  # each job's cluster, if it is not the usual one
        self._last_look = time.monotonic()
        self._last_answer = self._last_look
        self._pause = _SHORTEST_PAUSE

    def _queue(self, cluster: str, *flags: str) -> list[list[str]] | None:
        """Rows of job and script, or None while the controller is silent."""
        reply = _call(
            "squeue",
            "--noheader",
            "--format=%i %o",
            "--all",  # or hidden partitions are left out
            f"--user={os.getuid()}",
            *flags,
            *_cluster_flags(cluster),
        )
        self._last_look = time.monotonic()
        if reply.returncode == 0:
            self._last_answer = self._last_look
            return [line.strip().split(" ", 1) for line in reply.stdout.splitlines()]
        if self._last_look - self._last_answer > _PATIENCE_SECONDS:
            message = f"squeue does not answer ({reply.stderr.strip()}). The jobs may still run."
            raise InputError(message, ExitCode.FAILED)
        return None

    def _waiting_on(self, cluster: str) -> list[str]:
        return [job for job, job_cluster in self.waiting.items() if job_cluster == cluster]

    def update(self) -> None:
        """Forget the jobs that have ended. The pause between looks grows while none does."""
        if time.monotonic() - self._last_look < self._pause:
            return
        n_waiting = len(self.waiting)
        for cluster in set(self.waiting.values()):
            rows = self._queue(cluster)
            if rows is None:
                continue
            listed_jobs = {row[0] for row in rows}
            for job in self._waiting_on(cluster):
                if job not in listed_jobs:
                    del self.waiting[job]
        if len(self.waiting) < n_waiting:
            self._pause = _SHORTEST_PAUSE
        else:
            self._pause = min(_PAUSE_GROWTH * self._pause, _LONGEST_PAUSE)

    def _find_submitted(self, script: str, cluster: str) -> str | None:
        """The script's "JOB;CLUSTER", if a submission that seemed to fail did get through."""
        rows = None
        while rows is None:
            time.sleep(_SHORTEST_PAUSE)
            rows = self._queue(cluster, "--states=all")
        for row in rows:
            if row[1:] == [script]:
                return f"{row[0]};{cluster}"
        return None

    def _run_sbatch(self, script: str, name: str, arguments: list[str]) -> str:
        """Try sbatch until it takes the job; returns its output, which ends in "JOB[;CLUSTER]"."""
        command = _sbatch_command(script, name, arguments)
        cluster_flag = _CLUSTER_FLAG.search(" ".join(arguments))
        cluster = cluster_flag[1] if cluster_flag else ""
        start_time = time.monotonic()
        self._last_answer = start_time
        while True:
            reply = _call(*command)
            if reply.returncode == 0:
                return reply.stdout
            is_overdue = time.monotonic() - start_time > _PATIENCE_SECONDS
            if is_overdue or not _TRANSIENT_ERROR.search(reply.stderr):
                self.cancel()
                cause = " ".join(reply.stderr.split())
                raise InputError(
                    f"SLURM rejected a job: {cause}. Check sbatch_args, --mem and --omp-nthreads.",
                    ExitCode.FAILED,
                )
            submitted = self._find_submitted(script, cluster)
            if submitted:
                return submitted

    def submit(self, script: str, name: str, arguments: list[str]) -> str:
        """Submit a script as a job of this `name`, and return the job's number."""
        output = self._run_sbatch(script, name, arguments)
        job, _, cluster = output.split()[-1].partition(";")
        self.waiting[job] = cluster
        self._pause = _SHORTEST_PAUSE
        return job

    def cancel(self) -> None:
        """Cancel all jobs that have not been seen to end."""
        for cluster in set(self.waiting.values()):
            _call("scancel", *_cluster_flags(cluster), *self._waiting_on(cluster))


class _SbatchPlugin(BatchSettings):
    """Calls sbatch without a shell, and remembers the jobs."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)  # type: ignore[call-arg]
        self.jobs = Jobs()

    def submit(self, script: str, node: Any, extra_flags: str = "") -> str:
        """Submit a node's script, and return the job's number."""
        node_flags = f"{node.plugin_args.get('sbatch_args', '')} {extra_flags}"
        arguments = sbatch_arguments(node_flags, self.sbatch_args, self.template)
        return self.jobs.submit(script, node.name, arguments)

    def cancel(self) -> None:
        self.jobs.cancel()


class Slurm(_SbatchPlugin, SlurmByNode):
    """Submits each node once its inputs are ready."""

    def is_waiting(self, job: str) -> bool:
        self.jobs.update()
        return job in self.jobs.waiting


class SlurmGraph(_SbatchPlugin, SlurmByGraph):
    """Submits all nodes at once and waits, and lets SLURM drop the jobs whose inputs failed."""

    def submit_all(
        self, scripts: list[str], dependencies: dict[int, list[int]], nodes: list[Any]
    ) -> None:
        jobs: list[str] = []
        for index, (python_script, node) in enumerate(zip(scripts, nodes, strict=True)):
            command = shlex.join([sys.executable, python_script])
            shell_script = Path(python_script).with_suffix(".sh")
            shell_script.write_text(f"{self.template}\n{command}\n")
            awaited_jobs = ":".join(jobs[earlier] for earlier in dependencies[index])
            dependency_flags = ""
            if awaited_jobs:
                dependency_flags = f"--dependency=afterok:{awaited_jobs} --kill-on-invalid-dep=yes"
            jobs.append(self.submit(str(shell_script), node, dependency_flags))
        while self.jobs.waiting:
            time.sleep(_IDLE_SECONDS)
            self.jobs.update()
