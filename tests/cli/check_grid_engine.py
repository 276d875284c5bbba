"""The workflows under a real Grid Engine. Run pytest on this file through .ci/with-grid-engine."""

import signal
import time
from pathlib import Path

from tests.helpers import Study, assert_refused, assert_same, call, finish, run, start, statmap


def with_arguments(qsub_args):
    Path("plugin.yml").write_text(f"plugin: SGE\nplugin_args:\n  qsub_args: {qsub_args}\n")
    return "--use-plugin", "plugin.yml"


def start_held(study, *flags):
    process = start(*study.command(*with_arguments("-h"), *flags, out="held"))
    while "dmopt" not in call("qstat"):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.2)
    return process


def test_the_maps_are_the_same():
    study = Study(runs=2)
    study.fit("--plugin", "SGE", out="queued")
    assert_same(statmap("queued", "a"), study.z(), 1e-6)


def test_a_rejected_job_and_one_in_an_error_state_are_reported(study):
    assert_refused(run(*study.command(*with_arguments("-q nowhere"))), "qsub rejected", "nowhere")
    assert_refused(run(*study.command(*with_arguments("-wd /no/such/folder"))), "left no result")
    assert not call("qstat")


def test_a_deleted_job_publishes_no_earlier_result(study):
    study.fit("--work-dir", "work")
    process = start_held(study, "--work-dir", "work", "--onset-shift", 4)
    call("qdel", "-u", "root")
    assert_refused(finish(process), "left no result")
    assert not list(Path("held").rglob("*.nii.gz"))


def test_ctrl_c_cancels_the_jobs(study):
    process = start_held(study)
    time.sleep(0.5)  # for qsub's answer to arrive
    process.send_signal(signal.SIGINT)
    assert "interrupted" in finish(process).err
    assert not call("qstat")
