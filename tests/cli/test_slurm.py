"""The workflows under a real SLURM. They skip where none is running."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from nipype_dmopt.cli.running import slurm as plugin
from tests.datasets import z_of
from tests.helpers import (
    ROOT,
    Study,
    assert_refused,
    assert_same,
    call,
    finish,
    load,
    need,
    run,
    start,
    statmap,
    succeed,
)

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def slurm(monkeypatch):
    need(
        shutil.which("sinfo")
        and not subprocess.run(["timeout", "5", "sinfo"], capture_output=True).returncode,
        "a running SLURM",
    )
    monkeypatch.delenv("LOGNAME", raising=False)


@pytest.mark.parametrize("plugin", ["MultiProc", "SLURM", "SLURMGraph"])
def test_first_level_maps_are_the_same(plugin):
    study = Study(runs=2, delay=2.0, size=2, folder="my data")
    study.fit("--plugin", plugin, "--nprocs", 2, out="the öut $x", method="hybrid")
    assert_same(statmap("the öut $x", "a"), study.z("--plugin", "Linear", method="hybrid"), 1e-6)
    assert not list(Path("the öut $x").glob(".dmopt-work*"))


@pytest.mark.parametrize("plugin", ["MultiProc", "SLURM", "SLURMGraph"])
def test_low_rank_maps_are_the_same(plugin):
    study = Study(runs=3, size=2)
    command = [
        "compare",
        "--bold",
        *study.bold,
        "--events",
        *study.events,
        "--conditions",
        "a",
        "b",
        "--fwe-alpha",
        0.25,
        "--no-report",
    ]
    for name in (plugin, "Linear"):
        succeed(*command, "--plugin", name, "--out", name)
    for name in ("statistic", "condition-a_hrf", "sub-03/contrast-aVsB_stat-z_statmap"):
        assert_same(load(f"{plugin}/{name}.nii.gz"), load(f"Linear/{name}.nii.gz"), 1e-6)


@pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])
def test_rejected_and_failed_jobs(study, plugin):
    Path("plugin.yml").write_text(
        f"plugin: {plugin}\nplugin_args:\n  sbatch_args: --partition=nowhere\n"
    )
    assert_refused(run(*study.command("--use-plugin", "plugin.yml")), "SLURM rejected", "partition")
    study.bold[0].write_bytes(study.bold[0].read_bytes()[:-999])
    assert_refused(run(*study.command("--plugin", plugin)), "truncated", code=65)
    assert not list(Path("out").rglob("*.nii.gz"))


def test_resources_reach_sbatch_and_a_cancelled_job_is_reported(study):
    Path("plugin.yml").write_text(
        "plugin: SLURMGraph\nplugin_args:\n  sbatch_args: --hold --comment=held-by-test\n"
    )
    process = start(
        *study.command("--use-plugin", "plugin.yml", "--omp-nthreads", 2, "--mem", "700MB")
    )
    held = {}
    while "publish" not in held:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.3)
        queue = subprocess.run(
            ["squeue", "-h", "-o", "%k %j %i %C %m"], capture_output=True, text=True
        ).stdout
        held = {
            row[1]: row[2:]
            for row in map(str.split, queue.splitlines())
            if row[0] == "held-by-test"
        }
    subprocess.run(["scancel", *(job for job, _, _ in held.values())], check=True)
    assert held["fit"][1:] == ["2", "700M"]
    assert_refused(finish(process), "left no result")


def test_a_job_that_never_starts_publishes_no_earlier_result(study):
    earlier = study.z("--plugin", "SLURM", "--work-dir", "work")
    Path("plugin.yml").write_text("plugin: SLURM\nplugin_args:\n  sbatch_args: --hold -J never\n")
    flags = "--use-plugin", "plugin.yml", "--work-dir", "work", "--onset-shift", 4
    process = start(*study.command(*flags, out="shifted"))
    while process.poll() is None:
        subprocess.run(["scancel", "--name=never"], check=True)
        time.sleep(0.3)
    assert_refused(finish(process), "left no result")
    assert not list(Path("shifted").rglob("*.nii.gz"))
    assert_same(statmap("out", "a"), earlier)


def wait_for_jobs(array):
    while subprocess.check_output(["squeue", "-h", "-j", array]):
        time.sleep(0.5)


def test_a_job_in_a_hidden_partition_is_waited_for_whatever_squeues_defaults(monkeypatch):
    """As a user other than root, who sees every partition."""
    need(os.getuid() == 0, "root, to make a partition")
    nobody, real_call = 65534, plugin._call
    as_user = ["setpriv", f"--reuid={nobody}", f"--regid={nobody}", "--clear-groups"]
    monkeypatch.setattr(plugin, "_call", lambda *command: real_call(*as_user, *command))
    monkeypatch.setattr(os, "getuid", lambda: nobody)
    call("scontrol", "create", "PartitionName=unseen", "Hidden=YES", "Nodes=ALL")
    with tempfile.NamedTemporaryFile("w", dir="/tmp", buffering=1) as script:
        script.write("#!/bin/sh\n")
        os.chmod(script.name, 0o644)
        monkeypatch.chdir("/")
        job = (jobs := plugin.Jobs()).submit(script.name, "held", ["--hold", "-p", "unseen"])
    for name, value in (("SQUEUE_STATES", "R"), ("SQUEUE_NAMES", "x"), ("SCANCEL_NAME", "x")):
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(jobs, "_pause", 0)
    jobs.update()
    assert job in jobs.waiting
    jobs.cancel()
    assert "CANCELLED" in call("scontrol", "show", "job", job)
    call("scontrol", "delete", "PartitionName=unseen")


@pytest.mark.parametrize("memory", ["--mem=0", "--mem-per-cpu=1G"])
def test_a_job_array_with_any_request_for_memory(dataset, memory):
    dataset.add("sub-01_task-x")
    script = ROOT / "workflows/job_array.sbatch"
    call("sbatch", "--wait", "--array=1", memory, script, dataset.raw, "results", "--no-report")
    assert z_of("sub-01_task-x_space-MNI305").max() > 4


def test_a_job_array_under_the_studys_shape(dataset):
    for number in (1, 2, 3):
        dataset.add(f"sub-0{number}_task-x", delay=2.5, size=2)
        (dataset.raw / f"sub-0{number}").mkdir(exist_ok=True)
    command = ["bash", ROOT / "workflows/study_array.sh", dataset.raw, "results", "--no-report"]
    wait_for_jobs(subprocess.check_output(command, text=True).split()[-1])
    effect = z_of("sub-03_task-x_space-MNI305", stat="effect")[:3].mean()
    assert effect == pytest.approx(8, rel=0.1)


def test_memory_for_each_cpu_and_few_looks_at_the_queue(study, monkeypatch):
    Path("plugin.yml").write_text(
        "plugin: SLURM\nplugin_args:\n  sbatch_args: --mem-per-cpu=600M\n"
    )
    looks, real_call = [], plugin._call

    def counted(*command):
        looks.extend([time.monotonic()] * (command[0] == "squeue"))
        return real_call(*command)

    monkeypatch.setattr(plugin, "_call", counted)
    assert study.z("--use-plugin", "plugin.yml").max() > 4
    assert np.diff(looks).min() >= 2
