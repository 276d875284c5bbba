"""A study under a real SLURM whose controller is stopped. Use a test cluster of your own."""

import os
import signal
import sys
import threading
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from nipype_dmopt import write_demo_study
from nipype_dmopt.cli.running import slurm

from .common import dmopt, show


def stop_for(seconds, controller):
    os.kill(controller, signal.SIGSTOP)
    time.sleep(seconds)
    os.kill(controller, signal.SIGCONT)


def interrupted_study(work, controller, seconds=25):
    """The controller stops just before the third submission, for longer than sbatch waits."""
    write_demo_study(work / "study")
    calls, call = [], slurm._call

    def watched(*command):
        if command[0] == "sbatch" and len([c for c in calls if c[0] == "sbatch"]) == 2:
            threading.Thread(target=stop_for, args=(seconds, controller)).start()
            time.sleep(0.2)
        start, done = time.monotonic(), call(*command)
        calls.append((command[0], start, done.returncode))
        return done

    slurm._call = watched
    dmopt("bids", work / "study", work / "out", "participant", "--plugin", "SLURM", "--no-report")
    looks = [start for name, start, _ in calls if name == "squeue"]
    return {
        "subjects finished, of 8": len(list(work.glob("out/sub-*/*summary.json"))),
        "submissions": sum(name == "sbatch" for name, _, _ in calls),
        "calls that failed": sum(bool(code) for _, _, code in calls),
        "least seconds between two squeue": min(
            b - a for a, b in zip(looks, looks[1:], strict=False)
        ),
    }


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        show(
            "With the controller's process number as the argument",
            interrupted_study(Path(folder), int(sys.argv[1])),
        )
