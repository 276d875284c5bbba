"""The files of one subject's shapes, whether they are learned or supplied."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.io.files import fingerprint
from nipype_dmopt.io.stored.records import read_record
from nipype_dmopt.io.stored.shapes import RunShapes, SampledShape, Shape
from nipype_dmopt.methods.adaptive.reduction import shape_basis
from nipype_dmopt.options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions, NoiseOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.adaptive.learn import adapt, learn_shapes, shapes_to_design_with
from nipype_dmopt.steps.adaptive.one_shape import learn_one_shape
from nipype_dmopt.steps.adaptive.reduction import reduce_runs
from nipype_dmopt.steps.runs.voxels import read_run
from tests.helpers import read_tsv, write_tsv

from . import runs_to_learn_from as tiny
from . import shapes_by_hand as given
from .runs_to_learn_from import TYPICAL_DURATION, VOXELS, assert_alike, assert_same_curve, true_hrf
from .shapes_by_hand import member, study_of, write_shape_file
from .tiny_runs import assert_says

PARCELS = np.repeat([0, 3, 8], [11, 8, 5])
DELAYS = np.where(PARCELS == 3, 1.5, 0.6)
LOCAL = LearningMethodOptions("local")
OLS = NoiseOptions("ols")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Parcel 3 responds later than the space between the parcels, and parcel 8 not at all."""
    folder = tmp_path_factory.mktemp("runs")
    truth = {"heights": 2.0 * (PARCELS != 8), "delays": DELAYS}
    return tiny.checked_runs([tiny.write_run(folder, seed, **truth) for seed in range(2)])


def learned_with(runs, *groups, series=()):
    return learn_shapes(runs, series, OptionsInForce(OLS, *groups), Resources())


def parts_of(runs, options, basis, *, hold_out, splines=None):
    kept = [None] * len(runs)
    how = {"everywhere": False, "hold_out": hold_out, "splines": splines}
    reduced = reduce_runs(runs, kept, options, Resources(), None, **how)
    return learn_one_shape(runs, reduced, basis, options[AdaptiveOptions], hold_out=hold_out)


def series_of(run):
    return read_run(run, DataOptions(), Resources(), None)


def assert_has_delay(sampled, delay):
    assert_allclose(sampled.responses, [true_hrf(sampled.times, delay)], atol=1e-4)
    assert sampled.unit_duration == pytest.approx(TYPICAL_DURATION)


def test_the_files_hold_the_shapes_of_all_data_and_of_the_other_runs(runs, tmp_path):
    parcel_file = tiny.write_map("parcels.nii", PARCELS)
    learning = LearningOptions(shape_before=4.3, shape_length=24.71, parcels=parcel_file)
    adaptive = AdaptiveOptions(bootstrap=13, seed=5)
    data_options = DataOptions(scaling="none")
    options = OptionsInForce(learning, adaptive, data_options, OLS)
    files = adapt(runs, (), options, Resources(), tmp_path)

    adaptive = replace(adaptive, shape_prior="plausible")
    basis = shape_basis([], learning)
    parts = parts_of(runs, options | OptionsInForce(adaptive), basis, hold_out=True)
    settings = OptionsInForce(learning, adaptive, data_options).values()
    shape = read_record(tmp_path / "shape.json", Shape)
    assert_same_curve(shape, parts[0].curve)
    assert list(shape.parcels) == [3, 8]
    for label, curve in shape.parcels.items():
        assert_same_curve(curve, parts[label].curve)
    assert_allclose(shape.times, np.linspace(-4.3, 24.71, 291), atol=1e-6)
    assert_allclose(shape.canonical, true_hrf(shape.times), atol=1e-6)
    assert shape.inference == "held-out"
    assert shape.whole_trial is False
    assert shape.trial_duration == pytest.approx(TYPICAL_DURATION)
    assert shape.settings.stored() == settings
    assert list(shape.learned_from) == [run.bold[0] for run in runs]
    assert list(shape.fingerprints) == [fingerprint(run.bold) for run in runs]
    assert [inputs.bold for inputs in shape.inputs] == [run.bold for run in runs]
    assert all(inputs.signature for inputs in shape.inputs)
    (note,) = shape.warnings
    assert_says(note, "1 of 2 parcels")

    assert files.shape_file == tmp_path / "shape.json"
    assert files.shape_table == tmp_path / "shape.tsv"
    assert_allclose(read_tsv(files.shape_table).parcel_3, parts[3].curve.response, atol=1e-5)
    assert files.warnings == [note]
    assert files.local_files == []
    assert files.run_shapes == [tmp_path / "run-1_shapes.json", tmp_path / "run-2_shapes.json"]
    for index, path in enumerate(files.run_shapes):
        sampled = {label: SampledShape.of(part.shapes[index]) for label, part in parts.items()}
        whole = sampled.pop(0)
        expected = RunShapes(whole, "held-out", parcel_file, sampled, shape.settings)
        assert_alike(read_record(path, RunShapes), expected)


def test_a_profile_is_the_papers_fit_of_a_whole_trial_and_may_come_from_the_same_data(tmp_path):
    runs = tiny.checked_runs([tiny.write_run(tmp_path, 0, tiny.timing(0, {"a": 3.3}))])
    learning = LearningOptions(shape_form="profile")
    adaptive = AdaptiveOptions(inference="same-data", bootstrap=11)
    learned = learned_with(runs, learning, adaptive)

    options = OptionsInForce(learning, replace(adaptive, shape_prior="roughness"), OLS)
    basis = shape_basis([runs[0].experiment], learning)
    whole = parts_of(runs, options, basis, hold_out=False, splines=basis)[0]
    assert_same_curve(learned.shape, whole.curve)
    assert learned.shape.whole_trial is True
    assert learned.shape.inference == "same-data"
    assert_allclose(learned.shape.canonical, tiny.true_trial(basis.times, 3.3), atol=1e-6)
    assert_alike(learned.of_runs[0].whole, SampledShape.of(whole.shapes[0]))
    assert learned.of_runs[0].inference == "same-data"


def test_a_lone_run_that_was_read_before_is_held_out_by_quarters(runs, tmp_path):
    series = series_of(runs[0])
    late = tiny.simulate(0, tiny.timing(0), delays={"a": 3.2, "b": 0.2}).astype(np.float32)
    kept = [replace(series, data=late)]
    files = adapt(runs[:1], kept, OptionsInForce(OLS), Resources(), tmp_path)
    assert read_record(files.run_shapes[0], RunShapes).whole.starts == (0, 20, 41, 62)
    (note,) = files.warnings
    assert_says(note, "'b' responds about 3.0 s earlier")


def runs_with_events(counts):
    files = []
    for seed, count in enumerate(counts):
        files.append(tiny.write_run(Path(), seed, tiny.timing(seed, {"a": 3.3, "b": 3.3}, count)))
    return tiny.checked_runs(files)


def test_three_events_are_too_few_to_learn_from():
    runs = runs_with_events([2, 1])
    learned = learned_with(runs, LearningOptions(shape_form="profile"))
    shape = learned.shape
    assert_says(shape.reason, "too few events", "(3)", "canonical HRF")
    assert shape.warnings == [shape.reason]
    assert_allclose(shape.response, tiny.true_trial(shape.times, 3.3), atol=1e-6)
    assert shape.whole_trial is True
    assert shape.inference == "held-out"
    assert shape.inputs == [run.inputs for run in runs]
    assert [shapes.whole for shapes in learned.of_runs] == [None, None]


def test_four_events_are_enough():
    assert learned_with(runs_with_events([3, 1])).shape.used


def test_a_supplied_table_is_described_in_the_usual_unit_and_given_to_every_run(runs):
    table = write_tsv("mine.tsv", {"time": given.TIMES, "mine": 7 * true_hrf(given.TIMES, 1.2)})
    learned = learned_with(runs, AdaptiveOptions(shape=table))
    shape = learned.shape
    assert_allclose(shape.times, np.linspace(-3, 35, 381), atol=1e-6)
    assert_allclose(shape.response, true_hrf(shape.times, 1.2), atol=1e-4)
    assert shape.used
    assert shape.inference == "supplied"
    assert shape.whole_trial is False
    assert shape.learned_from == []
    assert shape.warnings == []
    assert len(learned.of_runs) == 2
    for shapes in learned.of_runs:
        assert_allclose(shapes.whole.responses, [7 * true_hrf(shape.times, 1.2)], atol=1e-3)
        assert shapes.whole.unit_duration == pytest.approx(TYPICAL_DURATION)
        assert shapes.inference == "supplied"


def test_a_supplied_files_parcels_are_used_only_with_a_label_image(runs):
    adaptive = AdaptiveOptions(shape=write_shape_file())
    assert learned_with(runs, adaptive).of_runs[1].parcels == {}
    learning = LearningOptions(parcels=tiny.write_map("parcels.nii", PARCELS))
    learned = learned_with(runs, adaptive, learning)
    assert_has_delay(learned.of_runs[1].whole, given.WHOLE_DELAY)
    assert_has_delay(learned.of_runs[1].parcels[3], given.PARCEL_DELAY)
    assert learned.shape.parcels[3].time_to_peak == pytest.approx(5 + given.PARCEL_DELAY)


def test_a_subject_whose_peers_show_no_response_keeps_the_canonical_hrf(runs):
    path = write_shape_file(study=study_of(member(2, runs[0].bold)))
    learned = learned_with(runs, AdaptiveOptions(shape=path))
    assert_says(learned.shape.reason, "other subjects give no evidence", "canonical HRF")
    assert_allclose(learned.shape.response, true_hrf(learned.shape.times), atol=1e-4)
    assert learned.shape.inference == "other subjects"
    assert [shapes.whole for shapes in learned.of_runs] == [None, None]


def test_one_supplied_shape_under_the_local_method_is_warned_of(runs):
    path = write_shape_file()
    learned = learned_with(runs, AdaptiveOptions(shape=path), LOCAL)
    (note,) = learned.shape.warnings
    assert_says(note, path, "one shape for all", "`dmopt learn --method local`", "share a space")
    assert learned.of_runs[0].local is None


@pytest.mark.parametrize(("offset", "delay"), [(-0.37, -0.37), (None, 0.0)])
def test_a_studys_subject_gets_the_local_responses_of_their_fold_and_their_delay(
    runs, offset, delay
):
    facts = given.write_responses()
    path = write_shape_file(study=study_of(member(1, runs[0].bold, offset=offset)), local=facts)
    adaptive = AdaptiveOptions(shape=path)
    learned = learned_with(runs, adaptive, LOCAL)
    assert learned.shape.offset == delay
    assert learned.shape.warnings == []
    assert learned.local is None
    for shapes in learned.of_runs:
        assert shapes.local.path == str(Path("given_responses.npz").absolute())
        assert shapes.local.checksum == facts.checksum
        assert shapes.local.sets == (1,)
        assert shapes.local.delay == delay
        assert shapes.local.durations == tiny.DURATIONS
    assert learned_with(runs, adaptive).of_runs[0].local is None


def test_a_new_subject_gets_everyones_responses_and_a_delay_from_their_own_data(runs):
    """The stored responses are 0.5 s early, and the data that were read before 0.9 s late."""
    series = []
    for seed, run in enumerate(runs):
        delays = np.where(np.isin(np.arange(VOXELS), given.ANCHORS), 0.9, -2.0)
        data = tiny.simulate(seed, tiny.timing(seed), delays=delays).astype(np.float32)
        series.append(replace(series_of(run), data=data))
    path = write_shape_file(local=given.write_responses())
    # A learning mask must not hide the anchors.
    learning = LearningOptions(learn_mask=tiny.write_map("learn.nii", np.arange(VOXELS) == 0))
    learned = learned_with(runs, AdaptiveOptions(shape=path), learning, LOCAL, series=series)
    local = learned.of_runs[1].local
    assert local.sets == (3,)
    assert local.delay == pytest.approx(1.4, abs=0.2)
    assert local.delay == round(local.delay, 3)
    assert learned.shape.offset == local.delay


@pytest.mark.parametrize("is_source", [False, True])
def test_a_design_may_be_made_with_a_shape_from_its_own_run_after_a_warning(runs, is_source):
    path = write_shape_file(learned_from=list(runs[0 if is_source else 1].bold))
    shapes, notes = shapes_to_design_with(runs[0], path)
    assert_has_delay(shapes.whole, given.WHOLE_DELAY)
    assert shapes.inference == ("same-data" if is_source else "supplied")
    assert len(notes) == is_source
    for note in notes:
        assert_says(note, path, "this very run", "AdaptiveSPM's run_shapes")
