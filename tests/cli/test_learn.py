"""One shape for a study: the command, the interface, the workflow and the BIDS app."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from benchmarks.shapes import learn_study, write_subject
from nipype_dmopt import AdaptiveSPM
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.workflows import init_study_shape_wf
from tests.datasets import z_of
from tests.helpers import (
    SHAPE,
    Study,
    assert_refused,
    assert_same,
    load,
    read_json,
    read_tsv,
    run,
    statmap,
    succeed,
    write_image,
    write_tsv,
)


def subject(seed, delay=2.0, size=4.0, **how):
    return write_subject(".", seed, [(40, size, canonical(delay))], **{"voxels": 100} | how)


def regressor(files, shape="out/shape.json"):
    flags = ["--method", "adaptive", "--shape", shape, "--no-report", "--nprocs", 1]
    succeed("fit", "--bold", *files[0], "--events", *files[1], "--out", "fitted", *flags)
    return read_tsv("fitted/run-1/design.tsv").a


def test_subjects_need_share_neither_grid_nor_tr():
    subjects = [subject(0), subject(1, tr=1.0, voxels=70), subject(2, runs=2), subject(3)]
    assert learn_study("out", subjects)["time_to_peak"] == pytest.approx(7, abs=0.3)
    assert "could not" not in Path("out/report.html").read_text()
    for files in (subjects[1], subject(9)):
        regressor(files)
        assert statmap("fitted", "a", "effect")[:40].mean() == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("size", [2.0, 4.0])
@pytest.mark.parametrize("other", [{"delay": 1.0}, {"size": 0}, {"delay": -4.0, "size": -100}])
@pytest.mark.slow
def test_a_subjects_shape_does_not_depend_on_that_subject(size, other):
    subjects = [subject(seed, size=size) for seed in range(4)]
    learn_study("out", subjects, "--no-report")
    before = [regressor(files) for files in subjects[:2]]
    subject(0, **other)
    learn_study("out", subjects, "--no-report")
    moved = [shutil.copy(subjects[0][0][0], "moved.nii")], subjects[0][1]
    assert_same(regressor(moved), before[0], 1e-6)
    assert np.abs(regressor(subjects[1]) - before[1]).max() > 1e-3


def test_neither_one_strong_subject_nor_a_sign_changes_the_shape():
    subjects = [*(subject(seed) for seed in range(4)), subject(4, delay=-3.0, size=40)]
    before = learn_study("out", subjects, "--no-report")
    assert before["time_to_peak"] == pytest.approx(7, abs=0.3)
    data = load(subjects[0][0][0])
    write_image(subjects[0][0][0], 2 * data.mean(axis=3, keepdims=True) - data, 2.0)
    assert_same(learn_study("out", subjects, "--no-report")["response"], before["response"], 1e-3)


@pytest.mark.parametrize("late", [0.0, 2.0])
def test_groups_get_their_own_shapes_and_a_test(late):
    subjects = [subject(seed, delay=late * (seed >= 4)) for seed in range(8)]
    shape = learn_study("out", subjects, "--groups", *"xxxxyyyy")
    peaks = [group["time_to_peak"] for group in shape["study"]["groups"].values()]
    assert peaks == pytest.approx([5, 5 + late], abs=0.4)
    assert (shape["study"]["group_p"] < 0.05) == ("differ in timing" in str(shape["warnings"]))
    assert (shape["study"]["group_p"] < 0.05) == bool(late)
    assert "could not" not in Path("out/report.html").read_text()


def test_the_interface_and_the_workflow_fit_each_parcel_alike():
    study = Study(4, delay=np.where(np.arange(120) < 20, -2.0, 2.0), size=2)
    labels = np.broadcast_to(np.array([1, 2, 2, 3, 3, 0])[:, None, None], SHAPE)
    parcels = write_image(Path("labels.nii").absolute(), labels)
    files = {"bold_files": study.bold, "events_files": study.events, "subjects": list("aabc")}
    alone = AdaptiveSPM(**files, parcels=parcels, contrasts=["a"]).run().outputs
    effects = np.mean([load(path) for path in alone.effect_maps], axis=(0, 2, 3))
    np.testing.assert_allclose(effects, [8, 8, 8, 0, 0, 0], atol=0.7)
    workflow = init_study_shape_wf(out_dir="out", parcels=parcels, report=False)
    workflow.base_dir = "work"
    workflow.inputs.inputnode.trait_set(**files, contrasts=["a"])
    workflow.run()
    assert_same(statmap("out/sub-b", "a", "effect"), load(alone.effect_maps[1]))


def test_refusals():
    study = Study(2)
    command = ["learn", "--bold", *study.bold, "--events", *study.events, "--out", "out"]
    assert_refused(run(*command, "--subjects", "a"), "2 BOLD runs but 1 subjects")
    assert_refused(run(*command, "--subjects", "a", "a", "--groups", "x", "y"), "one group")


def test_the_bids_app_in_one_command_and_as_an_array(dataset):
    for number in range(1, 5):
        dataset.add(f"sub-0{number}_task-x", delay=2.5, size=2)
    people = {"participant_id": [f"sub-0{n}" for n in range(1, 5)], "arm": list("xxyy")}
    write_tsv(dataset.raw / "participants.tsv", people)
    flags = ["--method", "adaptive", "--learn-from", "study", "--shape-groups", "arm"]
    one, prefix = ["--participant-label", "02"], "sub-02_task-x_space-MNI305"
    succeed(*dataset.command(*flags))
    assert z_of(prefix, stat="effect")[:3].mean() == pytest.approx(8, rel=0.1)
    shape = read_json("results/group/task-x_space-MNI305_shape/shape.json")
    assert list(shape["study"]["groups"]) == ["x", "y"]
    assert "shapes that differ" not in succeed(*dataset.command(level="group")).err
    assert_refused(run(*dataset.command(*flags, *one, out="array")), "--learn-only")
    succeed(*dataset.command(*flags, "--learn-only", out="array"))
    assert not list(Path("array").glob("sub-*"))
    succeed(*dataset.command(*flags, *one, out="array"))
    assert_same(z_of(prefix, out="array"), z_of(prefix))


def test_the_group_level_warns_of_unlike_shapes(dataset):
    for number, size in enumerate((2, 2, 0), 1):
        dataset.add(f"sub-0{number}_task-x", delay=3.0, size=size)
    succeed(*dataset.command("--method", "adaptive"))
    assert "shapes that differ" in succeed(*dataset.command(level="group")).err


def test_a_large_study_that_chose_no_method_is_told_to_learn(dataset):
    for number in range(1, 9):
        dataset.add(f"sub-0{number}_task-x")
    command = [*dataset.command()]
    del command[command.index("--method") : command.index("--method") + 2]
    assert "recommend --learn-from study" in succeed(*command).out
    assert "recommend" not in succeed(*command, "--participant-label", "01").out
