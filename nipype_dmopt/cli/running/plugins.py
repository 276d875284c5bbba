"""Nipype's engines, mended where they hang, lose a failure, or trip over a path."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins

from ...errors import ExitCode, InputError

LOCAL = ("Linear", "MultiProc")


def _follow_parent(parent: int) -> None:
    """End this worker when the command is killed, or it would wait for work for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _start_worker() -> None:
    _follow_parent(os.getppid())


class MultiProc(plugins.MultiProcPlugin):
    """Reports a worker that was killed, as for lack of memory."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)
        self.pool.shutdown()  # type: ignore[has-type]
        self.pool = ProcessPoolExecutor(self.processors, initializer=_start_worker)

    def _async_callback(self, args: Any) -> None:
        if not args.exception():
            super()._async_callback(args)

    def _get_result(self, taskid: int) -> Any:
        task = self._task_obj[taskid]
        if task.done() and task.exception():
            return {"result": None, "traceback": [f"BrokenProcessPool: {task.exception()}"]}
        return super()._get_result(taskid)


class _Submitting:
    """Calls sbatch without a shell, and remembers the jobs."""

    jobs: list[str]

    def submit(self, script: str, name: str, arguments: str) -> str:
        log = (
            Path(script).with_name("slurm-%j.out").as_posix().replace("%", "%%", script.count("%"))
        )
        command = [
            "sbatch",
            "--parsable",
            f"--job-name={name}",
            f"--output={log}",
            *shlex.split(arguments),
            script,
        ]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            self.cancel()
            raise InputError(
                f"SLURM rejected a job: {' '.join(done.stderr.split())}. Check sbatch_args, --mem "
                "and --omp-nthreads.",
                ExitCode.FAILED,
            )
        self.jobs.append(done.stdout.strip().split(";")[0])
        return self.jobs[-1]

    def cancel(self) -> None:
        if self.jobs:
            subprocess.run(["scancel", *self.jobs], capture_output=True, check=False)


class Slurm(_Submitting, plugins.SLURMPlugin):
    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)
        self.jobs = []

    def _submit_batchtask(self, scriptfile: str, node: Any) -> int:
        # The user's arguments come last, so that they win.
        job = int(
            self.submit(
                scriptfile,
                node.name,
                f"{node.plugin_args.get('sbatch_args', '')} {self._sbatch_args or ''}",
            )
        )
        self._pending[job] = node.output_dir()
        return job


class SlurmGraph(_Submitting, plugins.SLURMGraphPlugin):
    """Waits for its jobs, and lets SLURM drop those whose inputs failed."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)
        self.jobs = []

    def _submit_graph(
        self, pyfiles: list[str], dependencies: dict[int, list[int]], nodes: list[Any]
    ) -> None:
        for index, (pyfile, node) in enumerate(zip(pyfiles, nodes, strict=True)):
            script = Path(pyfile).with_suffix(".sh")
            script.write_text(f"{self._template}\n{shlex.join([sys.executable, pyfile])}\n")
            after = ":".join(self.jobs[earlier] for earlier in dependencies[index])
            waits = f"--dependency=afterok:{after} --kill-on-invalid-dep=yes" if after else ""
            self.submit(
                str(script),
                node.name,
                f"{node.plugin_args.get('sbatch_args', '')} {waits} {self._sbatch_args}",
            )
        silent = 0
        while silent < 60:  # a busy controller may not answer for a while
            time.sleep(min(0.5 + len(self.jobs) / 20, 30))
            queue = subprocess.run(
                ["squeue", "--noheader", "--format=%i", f"--user={os.getuid()}"],
                capture_output=True,
                text=True,
                check=False,
            )
            silent = silent + 1 if queue.returncode else 0
            if not queue.returncode and not set(queue.stdout.split()) & set(self.jobs):
                return
        raise InputError(
            f"squeue does not answer ({queue.stderr.strip()}). The jobs may still run.",
            ExitCode.FAILED,
        )


def make_plugin(name: str, arguments: dict[str, Any], work: Path) -> Any:
    """A plugin for `Workflow.run`."""
    if name.startswith("SLURM") and not shutil.which("sbatch"):
        raise InputError(f"--plugin {name} needs sbatch, which is not on the PATH.", ExitCode.USAGE)
    # Nipype writes this path into Python scripts, and for other schedulers into shell commands.
    unsafe = r"['\\\n]" if name.startswith("SLURM") else r"[^\w@%+=:,./-]"
    if name not in LOCAL and (found := re.search(unsafe, str(work))):
        raise InputError(
            f"--plugin {name} cannot use a work folder with {found[0]!r} in its path. Choose "
            "another --work-dir.",
            ExitCode.USAGE,
        )
    if name not in LOCAL and "LOGNAME" not in os.environ:
        os.environ["LOGNAME"] = os.environ.get("USER", str(os.getuid()))
    ours = {"MultiProc": MultiProc, "SLURM": Slurm, "SLURMGraph": SlurmGraph}
    return (ours.get(name) or getattr(plugins, f"{name}Plugin"))(plugin_args=arguments)
