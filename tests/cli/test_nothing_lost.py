"""Results are not mixed up or lost, and a shortage is named as the cause."""

import errno
import json
import os
import signal
import tempfile
from pathlib import Path

import numpy as np
import pytest

from nipype_dmopt.errors import explain
from nipype_dmopt.io import publish as publishing
from tests.datasets import Dataset
from tests.helpers import Study, assert_refused, assert_same, load, read_json, run, succeed

QUICK = ("--no-report", "--nprocs", 1)


def files_of(study):
    return "--bold", *study.bold, "--events", *study.events


def tree(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def dataset():
    made = Dataset()
    for label in range(1, 7):
        made.add(f"sub-{label}_task-x", volumes=60)
    return made


def test_runs_are_counted_as_the_people_that_their_paths_name():
    study = Study(12, volumes=50)
    study.bold = [
        path.rename(f"sub-p{number // 2}_run-{number % 2}_bold.nii.gz")
        for number, path in enumerate(study.bold)
    ]
    test = ["compare", *files_of(study), "--test", "a", *QUICK]
    assert "12 runs are those of 6 subjects" in succeed(*test, "--out", "paths").err
    assert succeed(*test, "--out", "given", "--subjects", *np.repeat(range(6), 2)).err == ""
    assert_same(*(load(f"{out}/test-a/p.nii.gz") for out in ("paths", "given")))
    assert "6 subjects" in succeed("learn", *files_of(study), *QUICK, "--out", "learned").err
    assert len(read_json("learned/shape.json")["study"]["subjects"]) == 6


def test_one_test_leaves_anothers_results(dataset):
    flags = ["bids", dataset.raw, "results", "group", "--nprocs", 1, "--test"]
    succeed(*flags, "a")
    (folder,) = Path("results/group").glob("*/test-a")
    before = tree(folder)
    succeed(*flags, "b")
    assert tree(folder) == before and folder / "report.html" in before
    assert folder.with_name("test-b").is_dir()


def test_only_a_rerun_replaces_results():
    study = Study(6, volumes=50)
    study.fit()
    before = tree("out")
    for command in (["compare", "--conditions", "a", "b"], ["learn"], ["trials"]):
        outcome = run(*command, *files_of(study), *QUICK, "--out", "out")
        assert_refused(outcome, "results of 'dmopt fit'", code=73)
    plan = ["plan", "--events", study.events[0], "--tr", 2, "--volumes", 50, "--no-report"]
    assert_refused(run(*plan, "--out", "out"), "results of 'dmopt fit'", code=73)
    assert tree("out") == before
    succeed("compare", "--test", "a", *files_of(study), *QUICK, "--out", "out")
    assert tree("out").items() > before.items()


def test_the_group_level_refuses_a_subject_who_was_half_written(dataset):
    succeed(*dataset.command())
    (path,) = Path("results").glob(".dmopt-sub-2*.json")
    path.write_text(json.dumps(read_json(path) | {"complete": False}))
    assert_refused(run(*dataset.command(level="group")), "sub-2", "mix of old and new")
    succeed(*dataset.command("--participant-label", 1, 3, level="group"))


@pytest.mark.parametrize(
    "flags", [("--onset-shift", 1), ("--snr", 3), ("--slice-time-ref", 0), ("--censor-last", 2)]
)
def test_any_setting_that_differs_is_named(dataset, flags):
    command = ["bids", dataset.raw, "results"]
    succeed(*command, "participant", *QUICK, "--participant-label", 1, 2)
    assert "different" not in succeed(*command, "group", *QUICK).err
    succeed(*command, "participant", *QUICK, "--participant-label", 3, *flags)
    assert f"different {flags[0]}" in succeed(*command, "group", *QUICK).err


def test_a_hangup_waits_until_the_results_are_whole(monkeypatch):
    Path("new.txt").write_text("new")
    remove, seen = publishing._remove, []

    def hang_up_and_remove(*arguments):
        signal.raise_signal(signal.SIGHUP)
        remove(*arguments)

    def on_hangup(*_):
        seen.append(read_json("out/.dmopt-results.json")["complete"])

    monkeypatch.setattr(publishing, "_remove", hang_up_and_remove)
    before = signal.signal(signal.SIGHUP, on_hangup)
    try:
        publishing.publish({"new.txt": Path("new.txt")}, Path("out"))
    finally:
        signal.signal(signal.SIGHUP, before)
    assert seen == [True]


@pytest.mark.parametrize(
    ("contrast", "cause"),
    [
        ("x=1e300*a", "too large or too small"),
        ("x=1e-300*a", "too large or too small"),
        ("x=" + ";".join(["a"] * 1001), "rows in a contrast"),
    ],
    ids=["large", "small", "rows"],
)
def test_contrasts_beyond_the_limits(contrast, cause):
    Study().refuses(cause, flags=["--contrast", contrast])


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (
            OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)),
            f"TMPDIR, which is {tempfile.gettempdir()}",
        ),
        (OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)), "Out of memory"),
        (ImportError("libx.so: failed to map segment from shared object"), "Out of memory"),
        (RuntimeError("can't start new thread"), "ulimit -u"),
        (BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN)), "ulimit -u"),
    ],
)
def test_a_shortage_is_named(error, cause):
    assert cause in explain(error)[0]
