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

_TRANSIENT = re.compile(
    "timed out|unable to contact|temporarily|try again|connection re|zero bytes|"
    "transport endpoint|not available at the moment|standby mode",
    re.IGNORECASE,
)
_PATIENCE = 900.0  # seconds for which the controller may be silent
_SOONEST, _LATEST = 2.1, 30.0  # seconds between two looks at the queue
_MEMORY = re.compile(r"--mem(-per-[cg]pu)?\b")


def _call(*command: str) -> subprocess.CompletedProcess[str]:
    """Without the user's defaults for squeue and scancel, which could hide our jobs."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    return subprocess.run(command, capture_output=True, text=True, check=False, env=kept)


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def sbatch_arguments(ours: str, theirs: str, template: str = "") -> list[str]:
    """The user's come last, so that they win. sbatch refuses two ways to ask for memory.

    >>> sbatch_arguments("--cpus-per-task=2 --mem=900M", "--mem-per-cpu 1G")
    ['--cpus-per-task=2', '--mem-per-cpu', '1G']
    """
    asked = _MEMORY.search(f"{theirs} {template}") or any(
        n.startswith("SBATCH_MEM_PER") for n in os.environ
    )
    return [
        word for word in shlex.split(ours) if not (asked and _MEMORY.match(word))
    ] + shlex.split(theirs)


class Jobs:
    """The jobs that were submitted. One `squeue` a cluster answers for all of them."""

    def __init__(self) -> None:
        self.waiting: dict[str, str] = {}  # each job's cluster, if it is not the usual one
        self._looked = self._heard = time.monotonic()
        self._pause = _SOONEST

    def _queue(self, cluster: str, *flags: str) -> list[list[str]] | None:
        """Rows of job and script, or None while the controller is silent."""
        mine = "--all", f"--user={os.getuid()}"  # without --all, hidden partitions are left out
        done = _call("squeue", "--noheader", "--format=%i %o", *mine, *flags, *_on(cluster))
        self._looked = time.monotonic()
        if not done.returncode:
            self._heard = self._looked
            return [line.strip().split(" ", 1) for line in done.stdout.splitlines()]
        if self._looked - self._heard > _PATIENCE:
            message = f"squeue does not answer ({done.stderr.strip()}). The jobs may still run."
            raise InputError(message, ExitCode.FAILED)
        return None

    def update(self) -> None:
        """Forget the jobs that have ended. The pause between looks grows while none does."""
        if time.monotonic() - self._looked < self._pause:
            return
        before = len(self.waiting)
        for cluster in set(self.waiting.values()):
            if (rows := self._queue(cluster)) is not None:
                listed = {row[0] for row in rows}
                self.waiting = {
                    j: c for j, c in self.waiting.items() if c != cluster or j in listed
                }
        self._pause = _SOONEST if len(self.waiting) < before else min(1.15 * self._pause, _LATEST)

    def _taken(self, script: str, cluster: str) -> str | None:
        """The job, if a submission that seemed to fail did get through."""
        while True:
            time.sleep(_SOONEST)
            if (rows := self._queue(cluster, "--states=all")) is not None:
                return next((f"{row[0]};{cluster}" for row in rows if row[1:] == [script]), None)

    def submit(self, script: str, name: str, arguments: list[str]) -> str:
        log = (
            Path(script).with_name("slurm-%j.out").as_posix().replace("%", "%%", script.count("%"))
        )
        command = [
            "sbatch",
            "--parsable",
            f"--job-name={name}",
            f"--output={log}",
            *arguments,
            script,
        ]
        named = re.search(r"(?:^| )(?:-M|--clusters?)[= ]?([^ ,]+)", " ".join(arguments))
        start = self._heard = time.monotonic()
        while (done := _call(*command)).returncode:
            if not _TRANSIENT.search(done.stderr) or time.monotonic() - start > _PATIENCE:
                self.cancel()
                raise InputError(
                    f"SLURM rejected a job: {' '.join(done.stderr.split())}. Check sbatch_args, "
                    "--mem and --omp-nthreads.",
                    ExitCode.FAILED,
                )
            if taken := self._taken(script, named[1] if named else ""):
                done.stdout = taken
                break
        job, _, cluster = done.stdout.split()[-1].partition(";")
        self.waiting[job], self._pause = cluster, _SOONEST
        return job

    def cancel(self) -> None:
        for cluster in set(self.waiting.values()):
            _call("scancel", *_on(cluster), *(j for j, c in self.waiting.items() if c == cluster))


class _Submitting(BatchSettings):
    """Calls sbatch without a shell, and remembers the jobs."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)  # type: ignore[call-arg]
        self.jobs = Jobs()

    def submit(self, script: str, node: Any, more: str = "") -> str:
        ours = f"{node.plugin_args.get('sbatch_args', '')} {more}"
        arguments = sbatch_arguments(ours, self.sbatch_args, self.template)
        return self.jobs.submit(script, node.name, arguments)

    def cancel(self) -> None:
        self.jobs.cancel()


class Slurm(_Submitting, SlurmByNode):
    def is_waiting(self, job: str) -> bool:
        self.jobs.update()
        return job in self.jobs.waiting


class SlurmGraph(_Submitting, SlurmByGraph):
    """Waits for its jobs, and lets SLURM drop those whose inputs failed."""

    def submit_all(
        self, scripts: list[str], dependencies: dict[int, list[int]], nodes: list[Any]
    ) -> None:
        jobs: list[str] = []
        for index, (pyfile, node) in enumerate(zip(scripts, nodes, strict=True)):
            script = Path(pyfile).with_suffix(".sh")
            script.write_text(f"{self.template}\n{shlex.join([sys.executable, pyfile])}\n")
            after = ":".join(jobs[earlier] for earlier in dependencies[index])
            waits = f"--dependency=afterok:{after} --kill-on-invalid-dep=yes" if after else ""
            jobs.append(self.submit(str(script), node, waits))
        while self.jobs.waiting:
            time.sleep(0.1)
            self.jobs.update()
