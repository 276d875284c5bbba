"""A study's response for each location, against the method on the subjects' stored equations."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nipype_dmopt.io.stored.equations import StoredEquations
from nipype_dmopt.io.stored.local import ResponseFile, checksum_of
from nipype_dmopt.io.stored.records import read_record
from nipype_dmopt.io.stored.shapes import LocalShapes, RunShapes, Shape, SubjectSummary
from nipype_dmopt.methods.adaptive.dataset import Dataset
from nipype_dmopt.methods.adaptive.local import learn_responses, train
from nipype_dmopt.options.adaptive import LearningMethodOptions, LearningOptions
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions, NoiseOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.adaptive.local_study import unshared_space_warning
from nipype_dmopt.steps.adaptive.study import learn_study
from nipype_dmopt.steps.adaptive.subject import summarize_subject
from tests.helpers import read_json

from . import runs_to_learn_from as tiny
from .runs_to_learn_from import VOXELS, assert_alike
from .tiny_runs import assert_says

LOCAL = OptionsInForce(
    LearningMethodOptions("local"), NoiseOptions("ols"), DataOptions(scaling="none")
)
GROUPS = ["young", "old", "young"]
DELAYS = [2.7, 3.9, 3.1]
LOCATIONS = np.delete(np.arange(VOXELS), 2)  # those that any subject has
IS_LEARNED = np.arange(VOXELS) % 4 > 0


def summarized(folder, seed, **how):
    runs = tiny.checked_runs([tiny.write_run(folder, seed, **how)])
    return summarize_subject(runs, LOCAL, Resources(), folder / f"subject{seed}")


def durations_of_subject(number):
    return {"a": 1.3, "b": 3.1 + number}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subjects")
    paths = []
    for number, delay in enumerate(DELAYS):
        events = tiny.timing(number, durations_of_subject(number))
        truth = {"heights": 1.5, "delays": delay + np.resize([-0.5, 0, 0.4], VOXELS)}
        paths.append(summarized(folder, number, events=events, empty=[2, 7 + number], **truth))
    return paths


def dataset_of(path, group=""):
    stored = StoredEquations(path.with_name("equations"))
    amplitudes = read_record(path, SubjectSummary).amplitudes
    return Dataset(amplitudes, lambda places: stored.read(LOCATIONS[places]), group)


def learned(files, groups=(), *option_groups, **how):
    """Return a study's files, and the content of its shape.json."""
    options = LOCAL.only(LearningMethodOptions) | OptionsInForce(*option_groups)
    written = learn_study(files, [*"xyz"][: len(files)], groups, options, Path().absolute(), **how)
    return written, read_record(written.shape_file, Shape)


def assert_stores(file, expected_sets):
    assert len(file.sets.coefficients) == len(expected_sets)
    for number, responses in enumerate(expected_sets):
        assert_alike(file.at(number, LOCATIONS), responses.coefficients, 2e-3)
        assert_alike(file.sets.typical[number], responses.typical, 1e-4)


def test_each_subject_gets_their_groups_responses_from_the_others_and_a_delay(files):
    learning = LearningOptions(learn_mask=tiny.write_map("learn.nii", IS_LEARNED))
    stages = []
    written, shape = learned(files, GROUPS, learning, progress=lambda *stage: stages.append(stage))
    assert stages == []  # a small study shows no progress

    datasets = [dataset_of(path, group) for path, group in zip(files, GROUPS, strict=True)]
    eligible = np.flatnonzero(IS_LEARNED[LOCATIONS])
    members = [np.array(indices) for indices in ([1, 2], [0, 2], [0, 1], [0, 1, 2])]
    trainings = train(datasets, members, len(LOCATIONS), eligible)
    requests = [*enumerate(GROUPS), (3, None), (3, "young"), (3, "old")]
    responses = learn_responses(datasets, trainings, requests, len(LOCATIONS))
    file = ResponseFile.beside(written.shape_file, shape.local)
    assert_stores(file, responses[:4])
    assert_array_equal(file.sets.locations, LOCATIONS)
    assert_alike(file.sets.anchors, {"brief": LOCATIONS[eligible]})
    assert_alike(file.sets.reference, trainings[3].reference, 1e-4)

    for start, mapped in zip(["", "group-young_", "group-old_"], responses[3:], strict=True):
        path = Path(f"{start}stat-timeToPeak_statmap.nii.gz").absolute()
        assert path in written.local_files
        assert_alike(tiny.read_map(path)[LOCATIONS], mapped.features[0, 0], 1e-4)
    sidecar = read_json("stat-width_statmap.json")
    assert sidecar["settings"] == shape.settings.stored()
    assert sidecar["settings"]["scaling"] == "none"
    assert sidecar["settings"]["learn_mask"] == learning.learn_mask
    assert len(sidecar["inputs"]) == 3
    (note,) = shape.warnings
    assert_says(note, "later than the canonical")

    checksum = checksum_of(file.path)
    for number, member in enumerate(shape.study.subjects):
        training = trainings[number]
        delay = training.reference.delay_of(datasets[number].delay_scores(training.anchors))
        assert member.offset == pytest.approx(delay, abs=6e-4)
        assert member.offset == round(member.offset, 3)
        durations = durations_of_subject(number)
        expected = LocalShapes(str(file.path), checksum, (number,), (0,), member.offset, durations)
        assert_alike(read_record(written.run_shapes[number], RunShapes).local, expected)


@pytest.mark.parametrize("members", [[[1], [0], [0, 1]], [[0]]], ids=["two", "one"])
def test_without_groups_there_is_a_set_without_each_of_several_subjects_and_one_of_all(
    files, members
):
    files = files[: len(members[-1])]
    written, shape = learned(files)
    file = ResponseFile.beside(written.shape_file, shape.local)
    places = np.searchsorted(LOCATIONS, file.sets.locations)
    datasets = [dataset_of(path) for path in files]
    trainings = train(datasets, list(map(np.array, members)), len(LOCATIONS), places)
    requests = [(number, None) for number in range(len(members))]
    assert_stores(file, learn_responses(datasets, trainings, requests, len(LOCATIONS)))
    assert [maps.group for maps in shape.local.maps] == [None]
    is_held_out = read_record(written.run_shapes[0], RunShapes).local is not None
    assert is_held_out == (len(files) > 1)


def test_subjects_in_different_spaces_get_one_shape_and_a_warning(files, tmp_path):
    other = summarized(tmp_path, 5, grid=(2, 6, 2))
    written, shape = learned([files[0], other])
    assert shape.local is None
    assert read_record(written.run_shapes[0], RunShapes).local is None
    assert_says(shape.warnings[0], "share no space", "bold0.nii has 4 × 3", "bold5.nii has 2 × 6")
    assert_says(shape.warnings[0], "--atlas")

    atlas = tiny.write_map("atlas.nii", np.resize([1, 2], VOXELS))
    summaries = [read_record(path, SubjectSummary) for path in (files[0], other)]
    as_regions = [replace(summary, data=DataOptions(atlas=atlas)) for summary in summaries]
    assert unshared_space_warning(as_regions) is None
