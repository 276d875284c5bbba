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

_PAUSE = 2.0  # seconds between two looks at the queue
_PATIENCE = 900.0  # seconds for which a scheduler may be silent


def _call(*command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, check=False)


class _Cancelling(FreshResults):
    CANCEL: str

    def cancel(self) -> None:
        if self.submitted:
            _call(self.CANCEL, *self.submitted)


class _Listing(_Cancelling, QsubByNode):
    """One listing of the queue answers for all jobs. A job has ended once it is not listed."""

    SUBMIT: tuple[str, ...]
    TEMPLATE: str

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(self.TEMPLATE, plugin_args=plugin_args)
        self._listed: set[str] = set()
        self._looked = self._heard = time.monotonic()

    def queue(self) -> dict[str, bool] | None:
        """Each of the user's jobs, and whether it is stuck; None while the scheduler is silent."""
        raise NotImplementedError

    def submit(self, script: str, node: Any) -> str:
        folder = str(Path(script).parent)
        ours = ["-N", f"dmopt_{node.name}", "-o", folder, "-e", folder]
        done = _call(*self.SUBMIT, *ours, *shlex.split(self.qsub_args), script)
        job = re.search(r"\d+", done.stdout)
        if done.returncode or not job:
            self.cancel()
            cause = " ".join((done.stderr or done.stdout).split())
            message = f"{self.SUBMIT[0]} rejected a job: {cause}. Check qsub_args."
            raise InputError(message, ExitCode.FAILED)
        self._listed.add(job[0])
        return job[0]

    def is_waiting(self, job: str) -> bool:
        if time.monotonic() - self._looked > _PAUSE:
            self._look()
        return job in self._listed

    def _look(self) -> None:
        queue, self._looked = self.queue(), time.monotonic()
        if queue is None:
            if self._looked - self._heard > _PATIENCE:
                message = "The scheduler does not answer. The jobs may still run."
                raise InputError(message, ExitCode.FAILED)
            return
        self._heard = self._looked
        if stuck := [job for job in self.submitted if queue.get(job)]:
            _call(self.CANCEL, *stuck)
        self._listed = {job for job, is_stuck in queue.items() if not is_stuck}


class GridEngine(_Listing):
    SUBMIT, CANCEL = ("qsub", "-terse"), "qdel"
    TEMPLATE = "#$ -V\n#$ -S /bin/sh"

    def queue(self) -> dict[str, bool] | None:
        """A job in an error state, such as Eqw, stays until someone deletes it."""
        done = _call("qstat", "-u", pwd.getpwuid(os.getuid()).pw_name)
        rows = [line.split() for line in done.stdout.splitlines()]
        jobs = {row[0]: "E" in row[4] for row in rows if len(row) > 4 and row[0].isdecimal()}
        return None if done.returncode else jobs


class Condor(_Listing):
    SUBMIT, CANCEL = ("condor_qsub",), "condor_rm"
    TEMPLATE = "#$ -V\n#$ -S /bin/sh"
    _REMOVED, _COMPLETED, _HELD = "3", "4", "5"  # values of JobStatus

    def queue(self) -> dict[str, bool] | None:
        """A job that is held stays until someone removes it."""
        done = _call("condor_q", "-autoformat", "ClusterId", "JobStatus")
        states = dict(re.findall(r"^(\d+) (\d+)$", done.stdout, re.MULTILINE))
        ended = (self._REMOVED, self._COMPLETED)
        jobs = {job: state == self._HELD for job, state in states.items() if state not in ended}
        return None if done.returncode else jobs


class Pbs(_Cancelling, plugins.PBSPlugin):
    CANCEL = "qdel"


class Lsf(_Cancelling, plugins.LSFPlugin):
    CANCEL = "bkill"
