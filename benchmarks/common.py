"""What the benchmarks and their quick versions in tests/ share."""

import json
import os
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout, suppress
from io import StringIO
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil

os.environ["NIPYPE_NO_ET"] = "1"

DATA = Path(os.environ.get("DMOPT_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
DMOPT = [sys.executable, "-m", "nipype_dmopt"]


def show(title: str, figures: dict) -> None:
    print(f"\n{title}")
    for name, value in figures.items():
        print(f"  {name:<58} {value:.4g}" if isinstance(value, float) else f"  {name:<58} {value}")
    sys.stdout.flush()


def best_time(work, repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(command: list) -> tuple[float, float]:
    """The seconds that a command takes, and its peak resident megabytes summed over processes."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    family, polls = [process], 0
    while process.poll() is None:
        with suppress(psutil.Error):
            if polls % 10 == 0:
                family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        polls += 1
        time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"{command} exited with {process.returncode}")
    return time.perf_counter() - start, peak / 1e6


def dmopt(*arguments) -> None:
    """Run a command in this process, silently."""
    from nipype_dmopt.cli.main import main

    with redirect_stdout(StringIO()), redirect_stderr(StringIO()) as errors:
        code = main([str(argument) for argument in arguments])
    if code:
        raise RuntimeError(errors.getvalue())


def load(path):
    return np.asarray(nib.load(path).dataobj, float)


def statmap(folder, label, stat="z"):
    return load(Path(folder) / f"contrast-{label}_stat-{stat}_statmap.nii.gz")


def read_warnings(folder):
    return json.loads(Path(folder, "summary.json").read_text())["warnings"]


def fit(out, bold, events, *flags) -> Path:
    """`dmopt fit` with no report."""
    dmopt(
        "fit",
        "--bold",
        *bold,
        "--events",
        *events,
        "--out",
        out,
        "--no-report",
        "--nprocs",
        1,
        *flags,
    )
    return Path(out)


def top(values, count) -> float:
    return float(np.sort(values, axis=None)[-count:].mean())


def haxby(runs=range(1, 13)):
    """The BOLD files, events and masks of Haxby et al.'s runs."""
    root, stem = DATA / "haxby", "sub-01/func/sub-01_task-objects_run"
    return (
        [root / f"derivatives/preproc/{stem}-{run}_desc-preproc_bold.nii.gz" for run in runs],
        [root / f"{stem}-{run:02}_events.tsv" for run in runs],
        [root / f"derivatives/preproc/{stem}-{run}_desc-brain_mask.nii.gz" for run in runs],
    )
