"""Job arrays and the container, as far as they need no scheduler."""

import subprocess
import time
from pathlib import Path

import psutil
import pytest

from nipype_dmopt.resources import cpu_share, memory_limit
from tests.helpers import ROOT, Study, finish, read_json, start, succeed


@pytest.mark.slow
def test_eight_processes_into_one_folder_give_what_one_gives(demo):
    command = ["bids", demo[0], "results", "participant", "--no-report", "--nprocs", 1]
    processes = [
        start(*command, "--participant-label", f"0{n}", "--work-dir", "work") for n in range(1, 9)
    ]
    assert [finish(process).code for process in processes] == [0] * 8
    Path("results").rename("many")
    succeed(*command)
    many, one = (
        {p.relative_to(out): p.read_bytes() for p in Path(out).rglob("*") if p.is_file()}
        for out in ("many", "results")
    )
    assert len(one) > 100 and many == one


def test_defaults_respect_the_jobs_cpu_share(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert cpu_share() == 1


def test_the_dockerfile_passes_hadolint():
    done = subprocess.run(["hadolint", ROOT / "docker/Dockerfile"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")


def test_the_job_array_script_fits_its_own_subject(demo, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    subprocess.run(
        ["bash", ROOT / "workflows/job_array.sbatch", demo[0], "my out", "--no-report"], check=True
    )
    assert read_json("my out/sub-03/sub-03_task-demo_summary.json")["voxels"] > 0
    assert len(list(Path("my out").glob("sub-*"))) == 1


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/cpu.max": "50000 100000",
            "sys/fs/cgroup/job/step/memory.max": "5000000",
            "sys/fs/cgroup/job/memory.max": "max",
        },
        {
            "proc/self/cgroup": "4:cpu,cpuacct:/job\n3:memory:/job/step",
            "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": "50000",
            "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": "100000",
            "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "5000000",
        },
        {
            "proc/self/cgroup": "0::/job",
            "sys/fs/cgroup/job/cpu.max": "50000 100000",
            "sys/fs/cgroup/job/memory.high": "5000000",
            "sys/fs/cgroup/job/memory.max": "9000000",
        },
    ],
    ids=["version 2", "version 1", "throttled"],
)
def test_limits_follow_the_processs_own_cgroup(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert (cpu_share(Path()), memory_limit(Path())) == (1, 5e6)


@pytest.mark.parametrize("context", ["spawn", "forkserver"])
@pytest.mark.slow
def test_other_ways_to_start_workers(context):
    Path("plugin.yml").write_text(f"plugin: MultiProc\nplugin_args:\n  mp_context: {context}\n")
    command = Study(runs=2).command("--use-plugin", "plugin.yml", "--nprocs", 2)
    outcome = finish(start(*command))
    assert (outcome.code, outcome.err) == (0, "") and "nipype" not in outcome.out
    process, family = start(*command), []
    while len(family) < 3:
        family = psutil.Process(process.pid).children(recursive=True)
        time.sleep(0.05)
    assert any(context in " ".join(child.cmdline()) for child in family)
    process.kill()
    process.communicate(timeout=60)  # the pipes close only when every worker has ended


@pytest.mark.parametrize(
    ("plugin", "program"),
    [("SLURM", "sbatch"), ("SGE", "qsub"), ("Condor", "condor_qsub"), ("LSF", "bsub")],
)
def test_a_missing_submit_program_is_refused_at_once(study, monkeypatch, plugin, program):
    monkeypatch.setenv("PATH", "")
    study.refuses(program, "PATH", flags=["--plugin", plugin], code=2)
