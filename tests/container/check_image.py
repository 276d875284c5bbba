"""The BIDS app from the image, under Apptainer. `make container` builds it and runs these."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import nipype_dmopt
from tests.cli.test_slurm import wait_for_jobs
from tests.helpers import ROOT, call, load, read_json, succeed


@pytest.fixture
def image(monkeypatch):
    """Jobs can find no other dmopt."""
    folders = os.environ["PATH"].split(os.pathsep)
    monkeypatch.setenv("PATH", os.pathsep.join(f for f in folders if not Path(f, "dmopt").exists()))
    return os.environ["IMAGE"]


@pytest.fixture
def study(demo):
    """Three subjects, whose derivatives lie outside the dataset, and outside the current folder."""
    shutil.copytree(demo[0], "raw data", ignore=shutil.ignore_patterns("sub-0[4-8]"))
    derived = shutil.move("raw data/derivatives/preproc", "else, where")
    Path("here").mkdir()
    os.chdir("here")
    return Path("../raw data"), Path("..", derived).resolve()


def assert_same_maps(folder, plain):
    maps = sorted(path.relative_to(plain) for path in Path(plain).rglob("*_stat-z_statmap.nii.gz"))
    assert len(maps) >= 6
    for name in maps:
        assert_allclose(load(Path(folder, name)), load(Path(plain, name)), atol=1e-3)


def test_the_app_gives_a_plain_installs_maps(image, study):
    raw, derived = study
    Path("out").mkdir()
    mounts = [
        f'type=bind,"src={path.resolve()}",dst={at},ro'
        for path, at in ((raw, "/bids"), (derived, "/derived"))
    ]
    options = [
        "--containall",
        "--no-privs",
        *(w for mount in mounts for w in ("--mount", mount)),
        "--bind",
        "out:/out",
    ]
    call(
        "apptainer",
        "run",
        *options,
        image,
        "/bids",
        "/out",
        "participant",
        "--derivatives",
        "/derived",
    )
    call("apptainer", "run", *options, image, "/bids", "/out", "group")
    succeed("bids", raw, "plain", "participant", "--derivatives", derived, "--no-report")
    succeed("bids", raw, "plain", "group", "--no-report")
    assert_same_maps("out", "plain")
    assert "data:image/png" in next(Path("out/sub-01").glob("*report.html")).read_text()
    assert (
        read_json("out/dataset_description.json")["GeneratedBy"][0]["Version"]
        == nipype_dmopt.__version__
    )


def test_the_image_keeps_nothing_of_the_machine_that_built_it(image):
    assert not list(Path(image, "etc/xdg").rglob("pip.conf")) and not Path(image, "source").exists()


@pytest.mark.parametrize("memory", ["--mem=0", "--mem-per-cpu=1G"])
def test_a_job_array(image, study, memory, monkeypatch):
    raw, derived = study
    monkeypatch.setenv("APPTAINER_CONTAIN", "1")  # or it would see all of /tmp unasked
    script, flags = ROOT / "workflows/job_array.sbatch", [f"--derivatives={derived}", "--no-report"]
    call(
        "sbatch",
        "--wait",
        "--array=1-3",
        memory,
        script,
        raw,
        "../out",
        *flags,
        "--work-dir",
        "../work",
    )
    succeed("bids", raw, "plain", "participant", *flags)
    assert_same_maps("../out", "plain")


def test_a_job_array_under_the_studys_shape(image, study, monkeypatch):
    raw, derived = study
    monkeypatch.setenv("APPTAINER_CONTAIN", "1")
    (raw / "derivatives/preproc").symlink_to(derived)
    command = ["bash", ROOT / "workflows/study_array.sh", raw, "out", "--no-report"]
    wait_for_jobs(subprocess.check_output(command, text=True).split()[-1])
    succeed("bids", raw, "plain", "participant", "--learn-from", "study", "--no-report")
    assert_same_maps("out", "plain")
