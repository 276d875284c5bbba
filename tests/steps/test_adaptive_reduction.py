"""A subject's stored equations, against those of each run's data, and the sample of locations."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nipype_dmopt.methods.adaptive.reduction import Amplitude, Reduction
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.adaptive import LearningOptions
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions, NoiseOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.adaptive.reduction import (
    ReducedRuns,
    check_learning,
    learning_labels,
    reduce_runs,
)
from nipype_dmopt.steps.runs.voxels import open_run, read_run

from . import runs_to_learn_from as tiny
from .runs_to_learn_from import VOXELS, assert_alike, refusal
from .tiny_runs import assert_says

AMPLITUDES = [Amplitude(("a",), 1.3), Amplitude(("b",), 3.1)]
NOISE = NoiseOptions("ar1")
EMPTY = [(2, 9), (9, 17), ()]  # in each run
SHARED = np.setdiff1d(np.arange(VOXELS), [2, 9, 17])
PARCELS = np.resize([0, 7, 3, 7, 1], VOXELS)
IS_LEARNED = np.arange(VOXELS) % 4 > 0


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    files = [tiny.write_run(folder, seed, empty=empty) for seed, empty in enumerate(EMPTY)]
    return tiny.checked_runs(files)


def learning_options():
    parcels = tiny.write_map("parcels.nii", PARCELS)
    return LearningOptions(parcels=parcels, learn_mask=tiny.write_map("learn.nii", IS_LEARNED))


def reduced_with(runs, *groups, folder=None, **how):
    options = OptionsInForce(NOISE, *groups)
    return reduce_runs(runs, [None] * len(runs), options, Resources(), folder, **how)


def reduction_of(run, voxels, splines=None):
    return Reduction(run.experiment, AMPLITUDES, tiny.percent_of(run, voxels), NOISE, 1, splines)


def test_locations_are_labelled_by_parcel_and_with_minus_one_outside_the_learning_mask(runs):
    bold = open_run(runs[0])
    both = learning_options()
    assert_array_equal(learning_labels(bold, both), np.where(IS_LEARNED, PARCELS, -1))
    assert_array_equal(learning_labels(bold, replace(both, learn_mask=None)), PARCELS)
    no_labels = learning_labels(bold, LearningOptions())
    assert_array_equal(no_labels, np.zeros(VOXELS, int), strict=True)


def test_what_cannot_be_learned_from_is_refused(runs):
    run = runs[0]
    plain = LearningOptions()
    check_learning([run], plain)
    assert_says(refusal(check_learning, [replace(run, bold=())], plain), "one BOLD run")
    ready = replace(run, experiment=replace(run.experiment, conditions=()))
    assert_says(refusal(check_learning, [run, ready], plain), "needs events", "Use --method")
    profile = LearningOptions(shape_form="profile")
    assert_says(refusal(check_learning, [run], profile), "equal durations")
    fractions = LearningOptions(parcels=tiny.write_map("parcels.nii", PARCELS / 2))
    assert_says(refusal(check_learning, [run], fractions), "not a label image")


def test_the_equations_are_sums_over_the_runs_at_the_voxels_that_all_have(runs, tmp_path):
    by_run = []
    for run, empty in zip(runs, EMPTY, strict=True):
        voxels = np.setdiff1d(np.arange(VOXELS), empty)
        by_run.append(reduction_of(run, voxels).whole().at(np.isin(voxels, SHARED)))
    first, second, third = by_run

    folder = tmp_path / "stored"
    reduced = reduced_with(runs, learning_options(), folder=folder, everywhere=True, hold_out=True)
    assert reduced.amplitudes == AMPLITUDES
    assert_array_equal(reduced.locations, SHARED)
    assert_array_equal(reduced.labels, np.where(IS_LEARNED, PARCELS, -1)[SHARED])
    assert len(list(folder.iterdir())) == len(runs)

    places = np.array([1, 4, 5, 19])
    sums = [first + second + third, second + third, first + third, first + second]
    for read, expected in zip(reduced.readers(hold_out=True), sums, strict=True):
        assert_alike(read(places), expected.at(places), 1e-3)
    (read_all,) = reduced.readers(hold_out=False)
    assert_alike(read_all(places), sums[0].at(places), 1e-3)

    anywhere = reduced.read_at_locations(np.array([2, 3, 17]))
    assert_alike(anywhere.cross[:, 1], sums[0].cross[:, list(SHARED).index(3)], 1e-3)
    assert not anywhere.cross[:, [0, 2]].any()


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_lone_run_is_held_out_by_quarters_within_the_learning_mask(runs, tmp_path, on_disk):
    splines = SplineBasis.over(-2.0, 21.0, 3.0)
    voxels = np.flatnonzero(IS_LEARNED)
    reduction = reduction_of(runs[2], voxels, splines)
    folder = tmp_path / "stored" if on_disk else None
    how = {"everywhere": False, "hold_out": True, "splines": splines}
    reduced = reduced_with(runs[2:], learning_options(), folder=folder, **how)

    assert_array_equal(reduced.locations, voxels)
    places = np.array([0, 7, 11])
    expected = [reduction.whole(), *reduction.without_each_quarter()]
    for read, equations in zip(reduced.readers(hold_out=True), expected, strict=True):
        assert_alike(read(places), equations.at(places), 1e-3)
    if on_disk:
        assert len(list(folder.iterdir())) == 1 + 4


def test_beyond_ten_runs_a_fold_has_several(runs):
    lone = reduced_with(runs[:1], everywhere=True)
    assert lone.quarters == []
    reduced = replace(lone, runs=lone.runs * 12)
    counts = [read(np.arange(1)).runs for read in reduced.readers(hold_out=True)]
    assert counts == [12, 10, 10, 11, 11, 11, 11, 11, 11, 11, 11]


def test_each_runs_warnings_and_signature_are_passed_on_also_from_data_read_before(tmp_path):
    runs = tiny.checked_runs([tiny.write_run(tmp_path, 0, added=tiny.DARK_VOLUME)]) * 2
    series = read_run(runs[0], DataOptions(), Resources(), None)
    kept = replace(series, notes=["Read before."], signature="c0ffee")
    reduced = reduce_runs(runs, [None, kept], OptionsInForce(), Resources(), None, everywhere=True)
    assert_says(reduced.notes[0], "1 dark volume")
    assert reduced.notes[1:] == ["Read before."]
    assert [files.signature for files in reduced.inputs] == [series.signature, "c0ffee"]
    assert reduced.inputs[0].bold == runs[0].bold


def test_runs_that_share_no_voxel_are_refused():
    halves = [range(12), range(12, VOXELS)]
    files = [tiny.write_run(Path(), seed, empty=half) for seed, half in enumerate(halves)]
    message = refusal(reduced_with, tiny.checked_runs(files), everywhere=True)
    assert_says(message, "The runs share no voxel")


def samples_of(labels, locations=None):
    """Return each part's places and share, by its label."""
    if locations is None:
        locations = np.arange(len(labels))
    reduced = ReducedRuns([], locations, labels, [], [], [], [])
    return {label: (places, share) for label, places, share in reduced.parcels()}


def test_twenty_thousand_locations_are_sampled_evenly_and_alike_under_another_mask():
    places, share = samples_of(np.zeros(50_000, int))[0]
    assert len(places) == 20_000
    assert share == 1
    assert np.bincount(places // 1_000) == pytest.approx(np.full(50, 400), abs=3)

    locations = np.arange(1_001, 50_000)
    other_places, _ = samples_of(np.zeros(len(locations), int), locations)[0]
    assert np.isin(places[places > 1_000], locations[other_places]).all()


def test_parcels_and_the_space_between_them_share_the_sample_equally():
    labels = np.repeat([4, -1, 0, 1], [9_000, 2_000, 8_000, 130])
    samples = samples_of(labels)
    assert list(samples) == [0, 1, 4]
    whole, _ = samples[0]
    assert np.bincount(labels[whole]).tolist() == [6_666, 130, 0, 0, 6_666]
    for label in (1, 4):
        places, share = samples[label]
        assert_array_equal(places, whole[labels[whole] == label])
        assert share == pytest.approx(len(places) / 13_462)


def test_many_parcels_keep_three_hundred_locations_each():
    samples = samples_of(np.repeat(np.arange(1, 81), 310))
    assert {len(samples[label][0]) for label in range(1, 81)} == {300}


def test_a_learning_mask_outside_the_data_is_refused():
    assert_says(refusal(samples_of, np.full(5, -1)), "--learn-mask shares no voxel", "Check")
