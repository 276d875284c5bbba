"""Grid Engine, HTCondor, PBS and LSF, whose jobs are cancelled when the command is stopped."""

import os
import pwd
import re
import shlex
import subprocess
import time
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins

from ...errors import ExitCode, InputError
from ...interfaces.nipype_hooks import FreshResults, QsubByNode

_PAUSE_SECONDS = 2.0  # between two looks at the queue
_PATIENCE_SECONDS = 900.0  # for which a scheduler may be silent


def _call(*command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, check=False)


class _CancellingPlugin(FreshResults):
    """A plugin that can cancel its jobs, with the program `CANCEL`."""

    CANCEL: str

    def cancel(self) -> None:
        if self.submitted:
            _call(self.CANCEL, *self.submitted)


class _ListingPlugin(_CancellingPlugin, QsubByNode):
    """A plugin for which one listing of the queue answers for all jobs.

    A job has ended once it is not listed.
    """

    SUBMIT: tuple[str, ...]  # the command that submits a script
    TEMPLATE: str  # the head of each script

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(self.TEMPLATE, plugin_args=plugin_args)
        self._listed_jobs: set[str] = set()
        self._last_look = time.monotonic()
        self._last_answer = self._last_look

    def queue(self) -> dict[str, bool] | None:
        """Each of the user's jobs, and whether it is stuck; None while the scheduler is silent."""
        raise NotImplementedError

    def submit(self, script: str, node: Any) -> str:
        """Submit a node's script, and return the job's number."""
        folder = str(Path(script).parent)
        job_flags = ["-N", f"dmopt_{node.name}", "-o", folder, "-e", folder]
        user_flags = shlex.split(self.qsub_args)
        reply = _call(*self.SUBMIT, *job_flags, *user_flags, script)
        number = re.search(r"\d+", reply.stdout)
        if reply.returncode or not number:
            self.cancel()
            cause = " ".join((reply.stderr or reply.stdout).split())
            message = f"{self.SUBMIT[0]} rejected a job: {cause}. Check qsub_args."
            raise InputError(message, ExitCode.FAILED)
        job = number[0]
        self._listed_jobs.add(job)
        return job

    def is_waiting(self, job: str) -> bool:
        if time.monotonic() - self._last_look > _PAUSE_SECONDS:
            self._update_listing()
        return job in self._listed_jobs

    def _update_listing(self) -> None:
        """Look at the queue, and cancel those of our jobs that are stuck."""
        queue = self.queue()
        self._last_look = time.monotonic()
        if queue is None:
            if self._last_look - self._last_answer > _PATIENCE_SECONDS:
                message = "The scheduler does not answer. The jobs may still run."
                raise InputError(message, ExitCode.FAILED)
            return
        self._last_answer = self._last_look
        stuck_jobs = [job for job in self.submitted if queue.get(job)]
        if stuck_jobs:
            _call(self.CANCEL, *stuck_jobs)
        self._listed_jobs = {job for job, is_stuck in queue.items() if not is_stuck}


class GridEngine(_ListingPlugin):
    SUBMIT = ("qsub", "-terse")
    CANCEL = "qdel"
    TEMPLATE = "#$ -V\n#$ -S /bin/sh"
    _STATE_COLUMN = 4  # of qstat's table, after the job, its priority, its name and its user

    def queue(self) -> dict[str, bool] | None:
        """Whether each job is in an error state, such as Eqw, which lasts until it is deleted."""
        user = pwd.getpwuid(os.getuid()).pw_name
        reply = _call("qstat", "-u", user)
        if reply.returncode:
            return None
        is_stuck = {}
        for line in reply.stdout.splitlines():
            cells = line.split()
            if len(cells) > self._STATE_COLUMN and cells[0].isdecimal():
                is_stuck[cells[0]] = "E" in cells[self._STATE_COLUMN]
        return is_stuck


class Condor(_ListingPlugin):
    SUBMIT = ("condor_qsub",)
    CANCEL = "condor_rm"
    TEMPLATE = "#$ -V\n#$ -S /bin/sh"
    # Values of JobStatus.
    _REMOVED = "3"
    _COMPLETED = "4"
    _HELD = "5"

    def queue(self) -> dict[str, bool] | None:
        """Whether each job is held, in which case it stays until someone removes it."""
        reply = _call("condor_q", "-autoformat", "ClusterId", "JobStatus")
        if reply.returncode:
            return None
        states = dict(re.findall(r"^(\d+) (\d+)$", reply.stdout, re.MULTILINE))
        is_stuck = {}
        for job, state in states.items():
            if state not in (self._REMOVED, self._COMPLETED):
                is_stuck[job] = state == self._HELD
        return is_stuck


class Pbs(_CancellingPlugin, plugins.PBSPlugin):
    CANCEL = "qdel"


class Lsf(_CancellingPlugin, plugins.LSFPlugin):
    CANCEL = "bkill"
