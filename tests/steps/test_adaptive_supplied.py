"""Which shape a file gives some runs, and which files are refused."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.io.files import fingerprint, sampled_fingerprint
from nipype_dmopt.io.held import InMemory
from nipype_dmopt.io.stored.provenance import RunFiles
from nipype_dmopt.options.adaptive import AdaptiveOptions
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.steps.adaptive import supplied as step
from tests.helpers import write_tsv

from . import runs_to_learn_from as tiny
from . import shapes_by_hand as given
from .runs_to_learn_from import refusal, true_hrf
from .shapes_by_hand import TIMES, member, study_of, write_shape_file
from .tiny_runs import assert_says


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return tiny.checked_runs([tiny.write_run(folder, seed) for seed in range(2)])


def shape_for(runs, path, inference="held-out"):
    return step.supplied_shape(runs, AdaptiveOptions(shape=path, inference=inference))


def assert_has_delay(response, delay):
    times = np.arange(0.05, 25, 0.7)
    assert_allclose(response(times)[:, 0], true_hrf(times, delay), atol=1e-4)


def write_our_table(response, times=TIMES):
    return str(write_tsv("given.tsv", {"time": times, "response": response, "canonical": 0.0}))


def test_the_unit_is_the_median_of_the_conditions_durations(runs):
    assert step.unit_duration(runs) == pytest.approx(tiny.TYPICAL_DURATION)


def test_only_runs_on_disk_have_fingerprints(runs):
    others = [replace(runs[0], bold=()), replace(runs[0], bold=(InMemory("run", None),))]
    assert step.fingerprints_of([*others, *runs]) == [fingerprint(run.bold) for run in runs]


@pytest.mark.parametrize("column", ["mine", "response", "canonical"])
@pytest.mark.parametrize(("asked", "told"), [("held-out", "supplied"), ("same-data", "same-data")])
def test_a_table_of_one_response_is_taken_as_it_is(runs, column, asked, told):
    path = write_tsv("mine.tsv", {"time": TIMES, column: true_hrf(TIMES, -1.3)})
    shape = shape_for(runs, path, asked)
    assert_has_delay(shape.whole, -1.3)
    assert shape.inference == told
    assert shape.parcels == {}
    assert step.supplied_responses(runs, shape) is None
    assert step.method_for(path) == "adaptive"


def test_a_table_of_two_responses_is_refused(runs):
    path = write_tsv("two.tsv", {"time": TIMES, "x": true_hrf(TIMES), "y": true_hrf(TIMES, 1)})
    assert_says(refusal(shape_for, runs, path), path, "has 2 responses")


def test_other_runs_get_the_whole_shape_and_its_parcels(runs):
    local = given.write_responses()
    stranger = member(0, ["elsewhere.nii"], ["sha256:0"])
    path = write_shape_file(study=study_of(stranger), learned_from=["elsewhere.nii"], local=local)
    shape = shape_for(runs, path)
    assert_has_delay(shape.whole, given.WHOLE_DELAY)
    assert list(shape.parcels) == [3]
    assert_has_delay(shape.parcels[3], given.PARCEL_DELAY)
    assert shape.inference == "supplied"
    assert shape.member is None
    assert step.supplied_responses(runs, shape).path == Path("given_responses.npz").absolute()
    assert step.method_for(path) == "local"


def test_our_table_stands_for_its_json_file_even_if_it_was_rounded(runs):
    json_file = write_shape_file()
    response = true_hrf(TIMES, given.WHOLE_DELAY)
    within_tolerance = 1.0009 * response + 0.0009 * response.max()
    table = write_our_table(within_tolerance)
    assert shape_for(runs, table).path == json_file
    assert step.method_for(table) == "adaptive"


@pytest.mark.parametrize("fault", ["edited", "shortened", "alone"])
def test_our_table_is_refused_without_the_json_file_that_matches_it(runs, fault):
    response = true_hrf(TIMES, given.WHOLE_DELAY)
    if fault != "alone":
        write_shape_file()
    if fault == "shortened":
        table = write_our_table(response[:-1], TIMES[:-1])
    else:
        table = write_our_table(response + 0.0011 * response.max())
    assert_says(refusal(shape_for, runs, table), table, "Give the given.json", "one column")


def marks_of(run, mark):
    """Return the paths and the fingerprints by which a file of shapes may know a run."""
    if mark == "link":
        Path("link.nii").symlink_to(run.bold[0])
        return ["link.nii"], []
    copy = shutil.copy(run.bold[0], "moved.nii")
    if mark == "fingerprint":
        return [], [fingerprint([copy])]
    return [], [sampled_fingerprint(copy)]


MARKS = ["link", "fingerprint", "fingerprint of an earlier release"]


@pytest.mark.parametrize("mark", MARKS)
def test_a_shape_is_refused_for_a_run_that_gave_it_unless_that_is_accepted(runs, mark):
    paths, fingerprints = marks_of(runs[1], mark)
    path = write_shape_file(learned_from=paths, fingerprints=fingerprints)
    with pytest.raises(step.LearnedFromTheseRuns, match="very runs.*Leave out --shape"):
        shape_for([replace(runs[0], bold=()), runs[1]], path)
    assert shape_for(runs[:1], path).inference == "supplied"
    assert shape_for(runs, path, "same-data").inference == "same-data"


def test_a_run_in_memory_is_known_by_its_noise(runs):
    name = InMemory("run", None)
    inputs = [RunFiles(("other.nii",), signature="0f" * 32), RunFiles(("x",), signature="a5" * 32)]
    path = write_shape_file(learned_from=["other.nii", "x", runs[1].bold[0]], inputs=inputs)

    def in_memory(signature):
        return replace(runs[0], bold=(name,), inputs=RunFiles((name,), signature=signature))

    assert shape_for([in_memory("33" * 32)], path).inference == "supplied"
    assert_says(refusal(shape_for, [in_memory("a5" * 32)], path), "very runs")
    assert_says(refusal(shape_for, [runs[0], runs[1]], path), "very runs")


@pytest.mark.parametrize("mark", MARKS)
def test_a_studys_subject_gets_what_was_learned_without_them(runs, mark):
    subject = member(1, *marks_of(runs[1], mark))
    local = given.write_responses()
    path = write_shape_file(study=study_of(member(0), subject), local=local)
    shape = shape_for(runs, path)
    assert_has_delay(shape.whole, given.HELD_OUT_DELAYS[1])
    assert_has_delay(shape.parcels[3], given.HELD_OUT_DELAYS[1] + 1)
    assert shape.parcels[8] is None
    assert shape.inference == "other subjects"
    assert shape.member.held_out == 1
    assert shape.local.checksum == local.checksum
    assert shape.path == path
    assert_has_delay(shape_for(runs, path, "same-data").whole, given.WHOLE_DELAY)


def test_runs_of_several_subjects_must_share_their_fold(runs):
    first = member(0, runs[0].bold)
    together = write_shape_file(study=study_of(first, member(0, runs[1].bold)))
    assert_has_delay(shape_for(runs, together).whole, given.HELD_OUT_DELAYS[0])
    apart = write_shape_file(study=study_of(first, member(1, runs[1].bold)))
    assert_says(refusal(shape_for, runs, apart), apart, "different subjects", "Learn it again")


def test_a_studys_only_subject_is_refused(runs):
    path = write_shape_file(study=study_of(member(None, runs[0].bold)))
    assert_says(refusal(shape_for, runs, path), path, "very runs")


def test_a_whole_trials_response_serves_trials_within_half_a_second_of_its_own(tmp_path):
    runs = tiny.checked_runs([tiny.write_run(tmp_path, 0, tiny.timing(0, {"a": 3.25}))])
    shape = shape_for(runs, write_shape_file(whole_trial=True, trial_duration=2.75))
    assert shape.whole.whole_trial
    assert shape.parcels[3].whole_trial
    unlike = write_shape_file(whole_trial=True, trial_duration=2.7)
    assert_says(refusal(shape_for, runs, unlike), "trials of 2.7 s")


def test_a_parcels_response_that_never_rises_is_refused_by_its_file(runs):
    flat = replace(given.curve(0.0), response=np.zeros(len(TIMES)))
    path = write_shape_file(parcels={3: flat})
    assert_says(refusal(shape_for, runs, path), path, "never rises")


def test_local_responses_from_another_space_are_refused_under_that_method_alone(runs):
    path = write_shape_file(local=given.write_responses(grid=(2, 6, 2)))
    options = OptionsInForce(AdaptiveOptions(shape=path))
    step.check_supplied(runs, OptionsInForce(), "local")
    step.check_supplied(runs, options, "adaptive")
    message = refusal(step.check_supplied, runs[:1], options, "local")
    assert_says(message, path, "on 2 × 6 × 2", f"{runs[0].bold[0]} has 4 × 3 × 2", "--method")
