"""Job arrays and the container, as far as they need no scheduler."""

import subprocess
from pathlib import Path

from nipype_dmopt.resources import cpu_share
from tests.helpers import ROOT, finish, read_json, start, succeed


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
