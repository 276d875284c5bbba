"""Kills, full disks, reruns and oversized input lose nothing."""

import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from tests.helpers import (
    DMOPT,
    Study,
    assert_refused,
    assert_same,
    finish,
    load,
    need,
    read_json,
    run,
    start,
    statmap,
    write_tsv,
)


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def temporary(monkeypatch):
    Path("tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(Path("tmp").absolute()))
    return Path("tmp")


def wait_for(process, folder, pattern):
    while not any(Path(root).match(pattern) for root, _, _ in os.walk(folder)):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)


@pytest.mark.parametrize(
    ("moment", "how", "flags"),
    [
        ("prepare", signal.SIGKILL, []),
        ("_fit1", signal.SIGKILL, ["--work-dir", "tmp/work"]),
        ("_fit2", signal.SIGKILL, ["--nprocs", 2]),
        ("combine", signal.SIGKILL, ["--work-dir", "tmp/work"]),
        ("_fit1", signal.SIGINT, []),
        ("_fit1", signal.SIGTERM, ["--nprocs", 2]),
    ],
)
@pytest.mark.slow
def test_a_killed_run_keeps_earlier_results_and_can_be_finished(temporary, moment, how, flags):
    study = Study(runs=4)
    study.fit("--contrast", "d=a-b", out="undisturbed", method="optimized")
    study.fit()
    earlier = contents()
    command = study.command("--contrast", "d=a-b", *flags, method="optimized", report=True)
    process = start(*command)
    wait_for(process, temporary, moment)
    process.send_signal(how)
    outcome = finish(process)  # returns only once the workers have let go of the pipes
    assert outcome.code and "Traceback" not in outcome.err
    assert contents() == earlier
    assert how == signal.SIGKILL or ("interrupted" in outcome.err and not list(temporary.iterdir()))
    done = {path: path.stat().st_mtime_ns for path in temporary.glob("work/**/_fit0/design.tsv")}
    assert finish(start(*command, "--no-report")).code == 0
    assert_same(statmap("out", "d"), statmap("undisturbed", "d"), 1e-6)
    assert len(done) == ("--work-dir" in flags)
    assert all(path.stat().st_mtime_ns == when for path, when in done.items())
    assert [path.name for path in temporary.iterdir()] == ["work"] * len(done)


KILLED_WHILE_PUBLISHING = """
import os, sys, pathlib
from nipype_dmopt.cli.main import main
count, replace = iter(range(int(sys.argv[1]))), pathlib.Path.replace
def counted(self, target):
    if "out" in pathlib.Path(target).parts and next(count, None) is None:
        os.kill(os.getpid(), 9)
    return replace(self, target)
pathlib.Path.replace = counted
main(sys.argv[2:])
"""


@pytest.mark.parametrize("renames", [1, 20])
@pytest.mark.slow
def test_a_kill_while_publishing_is_recorded_and_mended(study, temporary, renames):
    study.fit("--contrast", "d=a-b", out="undisturbed")
    study.fit()
    earlier, command = contents(), list(map(str, study.command("--contrast", "d=a-b")))
    assert (
        subprocess.run(
            [sys.executable, "-c", KILLED_WHILE_PUBLISHING, str(renames), *command]
        ).returncode
        == -9
    )
    untouched = all(
        path.exists() and path.read_bytes() == content for path, content in earlier.items()
    )
    assert untouched == read_json("out/.dmopt-results.json")["complete"] == (renames == 1)
    assert all(load(path).any() for path in Path("out").rglob("*.nii.gz"))
    study.fit("--contrast", "d=a-b")
    assert {p.relative_to("out") for p in contents()} == {
        p.relative_to("undisturbed") for p in contents("undisturbed")
    }
    assert_same(statmap("out", "d"), statmap("undisturbed", "d"), 1e-6)


def test_a_full_output_disk(study, monkeypatch):
    study.fit()
    earlier, copy, room = contents(), shutil.copyfile, iter(range(9))

    def filling(source, target, **how):
        if ".partial" in str(target) and next(room, None) is None:
            Path(target).write_bytes(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return copy(source, target, **how)

    monkeypatch.setattr(shutil, "copyfile", filling)
    assert_refused(run(*study.command("--contrast", "d=a-b")), "No space left", code=73)
    assert contents() == earlier


def test_a_work_disk_that_takes_no_more(study, temporary):
    outcome = finish(
        start(
            *study.command(),
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (12_000,) * 2),
        )
    )
    assert_refused(outcome, "File too large", code=73)
    assert not Path("out").exists() and not list(temporary.glob(".dmopt*"))


def test_a_rerun_leaves_no_stale_maps_and_keeps_the_users_files():
    study = Study(runs=2)
    study.fit("--export", "feat", "spm")
    mine = [Path("out/notes.txt"), Path("out/run-2/contrast-mine_stat-z_statmap.nii.gz")]
    for path in mine:
        path.write_text("mine")
    study.bold.pop(), study.events.pop()
    study.fit("--contrast", "d=a-b")
    assert {path.name.split("_")[0] for path in Path("out").rglob("contrast-*")} == {
        "contrast-d",
        "contrast-mine",
    }
    assert not Path("out/spm").exists() and not Path("out/run-1.feat").exists()
    assert [path.read_text() for path in mine] == ["mine"] * 2
    assert study.bold[0].exists()
    Path("out/report.html").write_text("mine")
    earlier = contents()
    assert_refused(run(*study.command(report=True)), "report.html", "did not write", code=73)
    assert contents() == earlier


def test_an_output_folder_that_cannot_be_made(study):
    assert_refused(run(*study.command(out=study.events[0] / "out")), "is not a folder", code=73)


@pytest.mark.parametrize("nprocs", [1, 2])
def test_an_error_inside_a_node_is_one_message_with_a_log(nprocs):
    study = Study(runs=4)
    study.bold[2].write_bytes(study.bold[2].read_bytes()[:-2000])
    outcome = finish(start(*study.command("--nprocs", nprocs)))
    assert_refused(outcome, "bold3.nii.gz is truncated", code=65)
    assert "Traceback" in Path(outcome.err.split("Details are in ")[1].strip()[:-1]).read_text()
    assert (
        "Fitted" not in outcome.out and not list(Path().glob("crash*")) and not Path("out").exists()
    )


def kill_a_worker(process):
    psutil.Process(process.pid).children()[0].kill()


def test_a_killed_worker_is_reported(temporary):
    process = start(*Study(runs=8).command("--nprocs", 2, method="optimized"))
    wait_for(process, temporary, "_fit1")
    kill_a_worker(process)
    assert_refused(finish(process), "worker was killed")


@pytest.mark.slow
def test_a_killed_worker_costs_only_the_subjects_under_way(dataset, temporary):
    for number in range(10, 26):
        dataset.add(f"sub-{number}_task-x")
    process = start(*dataset.command("--nprocs", 2))
    wait_for(process, temporary, "_fit0")
    kill_a_worker(process)
    outcome = finish(process)
    finished = list(Path("results").glob("sub-*/*contrast-a_stat-z_statmap.nii.gz"))
    assert outcome.code and "worker was killed" in outcome.err
    assert 12 <= len(finished) < 16  # each of two workers has one job, and one that waits


@pytest.mark.slow
@pytest.mark.parametrize("tasks", [2, 3, 6, 9, 12])
def test_a_tight_cap_on_processes_ends_with_maps_or_a_message(tasks):
    """As a user with no other process, since the cap does not bind root."""
    need(os.getuid() == 0 and shutil.which("setpriv"), "root and setpriv")
    user = 61_000 + tasks
    may_read = "+dac_override"
    as_user = ["setpriv", f"--reuid={user}", f"--inh-caps={may_read}", f"--ambient-caps={may_read}"]
    as_user += ["--securebits=+no_setuid_fixup"]  # or access() would ignore that capability
    study = Study(runs=4)
    command = [*as_user, "prlimit", f"--nproc={tasks}", *DMOPT, *study.command("--nprocs", 2)]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120)
    if done.returncode:
        assert tasks < 6 and "ulimit -u" in done.stderr and "Traceback" not in done.stderr
    else:
        assert_same(statmap("out", "a"), study.z(), 1e-6)


def test_no_home_folder(study, temporary):
    outcome = finish(start(*study.command(report=True), env=os.environ | {"HOME": "/proc/no-home"}))
    assert (outcome.code, outcome.err) == (0, "")
    assert "data:image/png" in Path("out/report.html").read_text()
    assert not list(temporary.iterdir())


@pytest.mark.parametrize(
    "case", ["bytes", "rows", "events", "conditions", "contrast", "sidecar", "volumes"]
)
@pytest.mark.slow
def test_over_limit_input_is_refused_under_a_cap_on_memory_and_time(study, case):
    command = study.command()
    if case == "bytes":
        os.truncate(study.events[0], 10**10)
    elif case in ("rows", "events"):
        study.events[0].write_text(
            "onset\tduration\n" + "1\t1\n" * (2 * 10**7 if case == "rows" else 300_000)
        )
    elif case == "conditions":
        write_tsv(study.events[0], {"onset": 1, "duration": 1, "trial_type": range(50_000)})
    elif case == "contrast":
        command += ["--contrast", "x=" + "(" * 5000 + "a" + ")" * 5000]
    elif case == "sidecar":
        Path("bold1.json").write_text("[" * 10**6)
    else:
        command = ["plan", "--events", study.events[0], "--tr", 2, "--volumes", 10**12]

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    assert_refused(finish(start(*command, preexec_fn=cap)), "over the limit", code=65)
