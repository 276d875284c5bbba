"""The checks before two conditions are compared, and each subject's sufficient statistics."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.errors import ExitCode
from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.io.stored.records import read_record
from nipype_dmopt.io.stored.subjects import StoredStatistics
from nipype_dmopt.methods.lowrank.statistics import run_statistics
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import (
    ConfoundOptions,
    DataOptions,
    DenoiseOptions,
    NoiseOptions,
    TimingOptions,
)
from nipype_dmopt.options.lowrank import LowRankOptions, SplineOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.lowrank.subjects import (
    prepare_study,
    read_statistics,
    spline_basis,
    subject_statistics,
)
from nipype_dmopt.steps.runs.gather import RunInputs
from nipype_dmopt.steps.runs.voxels import kept_series
from tests.datasets import flat_mesh, mesh_file, surface_file
from tests.helpers import write_tsv

from . import runs_to_learn_from as tiny
from .runs_to_learn_from import GRID, VOXELS, assert_alike, refusal
from .tiny_runs import assert_says

FIXED = LowRankOptions(selection="fixed")
SPLINES = SplineOptions(window=(-2.0, 19.0), knot_spacing=3.0)
BASIS = SplineBasis.over(-2.0, 19.0, 3.0)
USAGE = {"code": ExitCode.USAGE}


def prepared(files, *groups, pair=("a", "b"), subjects=(), **inputs):
    options = OptionsInForce(FIXED, *groups)
    return prepare_study(tiny.inputs_of(files, **inputs), options, pair, subjects)


def run_with(seed, **onsets):
    """Write a run in which each condition has these onsets."""
    names = [name for name, times in onsets.items() for _ in times]
    events = {"onset": np.concatenate(list(onsets.values())), "trial_type": names}
    return tiny.write_run(Path(), seed, events | {"duration": np.full(len(names), 2.0)})


def contrasts_of(run):
    return {contrast.label: contrast.rows for contrast in run.contrasts}


def test_the_splines_have_the_window_and_the_spacing_that_were_asked_for():
    basis = spline_basis(SplineOptions(window=(0.0, 8.0), knot_spacing=1.6))
    assert_allclose(basis.response.curve.x, [0, 1.6, 3.2, 4.8, 6.4, 8])


@pytest.mark.parametrize(("start", "stop"), [(0.1, 20), (-3, 7.9)])
def test_a_window_that_misses_the_onset_or_the_peak_is_refused_before_any_work(start, stop):
    files = [tiny.write_run(Path(), 0)]
    message = refusal(prepared, files, SplineOptions(window=(start, stop)), **USAGE)
    assert_says(message, "--window", "0 to 8 s", f"{start} to {stop}")


def test_runs_are_sorted_by_subject_and_the_pair_comes_first_among_the_conditions():
    files = [
        run_with(0, a=[9, 70], b=[31, 98]),
        run_with(1, a=[9, 70], b=[31, 98], x=[50]),
        run_with(2, a=[9, 70], b=[31, 98], c=[50]),
    ]
    study = prepared(files, pair=("b", "a"), subjects=["y", "x", "y"])
    assert study.names == ["b", "a", "x", "c"]
    assert list(study.subjects) == ["y", "x"]
    assert [run.index for run in study.runs] == [0, 2, 1]
    for run in study.runs:
        expected = {"bVsA": ({"b": 1, "a": -1},), "b": ({"b": 1},), "a": ({"a": 1},)}
        assert contrasts_of(run) == expected
        assert run.contrasts[0].name == "b vs a"


def test_the_users_contrasts_take_the_place_of_the_default_ones():
    study = prepared([tiny.write_run(Path(), 0)], contrasts=["both=a+b"])
    assert list(contrasts_of(study.runs[0])) == ["both"]


def test_a_subject_gets_the_contrasts_that_all_their_runs_can_estimate_under_the_studys_labels():
    names = {"go+": [9, 70], "go-": [31, 98]}
    files = [run_with(0, **names), run_with(1, **names, twin=[9, 70])]
    study = prepared(files, pair=("go+", "go-"), subjects=["x", "x"])
    assert contrasts_of(study.runs[0]) == {"goMinus": ({"go-": 1},)}


@pytest.mark.parametrize(("twin", "labels"), [([50], ["aVsB", "a", "b"]), ([31, 98], ["a"])])
def test_conditions_may_be_in_different_runs(twin, labels):
    files = [run_with(0, a=[9, 70]), run_with(1, b=[31, 98], twin=twin)]
    assert list(contrasts_of(prepared(files, subjects=["x", "x"]).runs[0])) == labels


def test_a_run_that_lacks_one_of_the_pair_has_no_say_in_their_difference():
    files = [run_with(0, a=[9, 70], b=[31, 98]), run_with(1, b=[31, 98], twin=[31, 98])]
    assert list(contrasts_of(prepared(files, subjects=["x", "x"]).runs[0])) == ["aVsB", "a"]


def test_conditions_that_differ_in_censored_volumes_alone_are_refused():
    files = [run_with(0, a=[9, 70], b=[9, 70, 130])]
    message = refusal(prepared, files, ConfoundOptions(censor_last=9))
    assert_says(message, files[0][0], "'a' and 'b' are collinear", "cannot be compared")


def test_a_subject_who_lacks_one_of_the_pair_is_refused():
    files = [tiny.write_run(Path(), 0), run_with(1, a=[9, 70], c=[31])]
    message = refusal(prepared, files, subjects=["x", "y"])
    assert_says(message, f"Subject y ({files[1][0]})", "no condition 'b'", "are 'a', 'c'")


def test_a_comparison_needs_images_and_two_conditions():
    files = [tiny.write_run(Path(), 0)]
    assert_says(refusal(prepared, files, pair=("a", "a"), **USAGE), "two different conditions")
    inputs = RunInputs(events_files=[files[0][1]], n_volumes=83)
    options = OptionsInForce(FIXED, TimingOptions(tr=1.7))
    assert_says(refusal(prepare_study, inputs, options, "ab", **USAGE), "Give BOLD runs")


def test_too_few_subjects_for_the_permutation_test_are_refused():
    files = [tiny.write_run(Path(), seed) for seed in range(3)]
    options = LowRankOptions(fwe_alpha=0.25)
    assert len(prepared(files, options).subjects) == 3
    assert_says(refusal(prepared, files, options, subjects=[*"xxy"]), "needs 3, not 2")


def test_regions_are_refused_where_neighbours_are_needed():
    files = [tiny.write_run(Path(), 0)]
    regions = DataOptions(atlas=tiny.write_map("atlas.nii", np.resize([1, 2, 3], VOXELS)))
    papers_rule = LowRankOptions(selection="paper")
    prepared(files, papers_rule)
    prepared(files, regions)
    assert_says(refusal(prepared, files, regions, papers_rule, **USAGE), "--selection paper")
    by_clusters = LowRankOptions(correction="cluster")
    assert_says(refusal(prepared, files, regions, by_clusters, **USAGE), "--correction cluster")


def test_surface_data_need_their_mesh_whose_edges_join_the_vertices(tmp_path):
    events = tiny.timing(0)
    bold = surface_file(100 + tiny.simulate(0, events), tmp_path / "bold.func.gii")
    files = [(str(bold), str(write_tsv("events.tsv", events)))]
    assert_says(refusal(prepared, files), bold, "Pass --surface")
    mesh = DataOptions(surface=[mesh_file(flat_mesh(6, 4), tmp_path / "mesh.surf.gii")])
    runs = prepared(files, mesh).runs
    options = OptionsInForce(mesh, SPLINES)
    path, _ = subject_statistics(runs, ["a", "b"], options, Resources(), tmp_path, neighbours=True)
    products = read_record(path, StoredStatistics).statistics.neighbours
    assert products.shape == (3, VOXELS)  # three edges start at an inner vertex


def test_response_times_that_differ_between_the_pair_are_warned_of_once():
    files = []
    for seed in range(2):
        events = tiny.timing(seed)
        events["response_time"] = 0.5 + 0.4 * (events["trial_type"] == "a") + np.arange(14) / 100
        files.append(tiny.write_run(Path(), seed, events))
    first, second = prepared(files, subjects=["x", "x"]).runs
    (note,) = first.notes
    assert_says(note, "response_time differs")
    assert second.notes == ()


def test_a_subjects_statistics_are_the_sum_of_their_runs_on_the_voxels_that_all_have(tmp_path):
    durations = [{"a": 1.3, "b": 3.1, "c": 0.2}, {"a": 1.9, "b": 4.4, "c": 0.2}]
    empty = [3, 10]
    files = []
    for seed in range(2):
        events = tiny.timing(seed, durations[seed], count=12)
        files.append(tiny.write_run(tmp_path, seed, events, [empty[seed]]))
    runs = tiny.checked_runs(files)
    names = ["b", "a", "c"]
    options = OptionsInForce(SPLINES, DataOptions(scaling="none"), NoiseOptions("ar1"))
    path, kept = subject_statistics(runs, names, options, Resources(), tmp_path / "subject")
    assert path == tmp_path / "subject/statistics.npz"
    assert kept == []

    shared = np.delete(np.arange(VOXELS), empty)
    parts = []
    for run, voxel in zip(runs, empty, strict=True):
        voxels = np.delete(np.arange(VOXELS), voxel)
        signal = tiny.read_map(run.bold[0])[voxels].T
        statistics = run_statistics(run.experiment, names, BASIS, signal.astype(np.float32))
        parts.append(statistics.at(np.isin(voxels, shared)))
    total = parts[0] + parts[1]
    subject = read_record(path, StoredStatistics)
    assert_alike(subject.statistics, total, 1e-3)
    assert_array_equal(subject.locations, shared)
    assert_allclose(subject.mean, tiny.read_map(files[0][0])[shared].mean(axis=1), 1e-5)
    assert subject.names == names
    assert subject.bold == runs[0].bold
    assert subject.duration == pytest.approx((1.9 + 3.1) / 2)
    assert [inputs.bold for inputs in subject.runs] == [run.bold for run in runs]
    assert all(inputs.signature for inputs in subject.runs)
    assert subject.settings.stored().items() >= options.values().items()

    assert_alike(read_statistics(path, shared), total, 1e-3)
    assert_alike(read_statistics(path, shared[[2, 15]]), total.at([2, 15]), 1e-3)


@pytest.mark.parametrize(("whitening", "weights"), [("none", "auto"), ("typical", "none")])
def test_whitening_weights_and_neighbours_are_as_asked(tmp_path, whitening, weights):
    loud_volumes = np.random.default_rng(0).normal(size=(tiny.VOLUMES, VOXELS))
    loud_volumes[np.arange(tiny.VOLUMES) % 9 > 0] = 0
    (run,) = tiny.checked_runs([tiny.write_run(tmp_path, 0, added=loud_volumes)])
    splines = SplineOptions(SPLINES.window, SPLINES.knot_spacing, whitening)
    options = OptionsInForce(splines, NoiseOptions(volume_weights=weights))
    how = {"neighbours": True, "keep": True}
    path, kept = subject_statistics([run], ["a", "b"], options, Resources(), tmp_path, **how)

    data = tiny.percent_of(run)
    graph = Neighbourhood.of(GRID, np.arange(VOXELS))
    whiten = whitening == "typical"
    expected = run_statistics(run.experiment, "ab", BASIS, data, graph, weights, whiten=whiten)
    assert_alike(read_record(path, StoredStatistics).statistics, expected, 1e-3)
    assert kept == [tmp_path / "series-1/series.npz"]
    assert_allclose(kept_series(run, kept[0]).data[:, :], data, atol=1e-3)


def test_data_that_were_read_for_denoising_are_not_kept_and_all_warnings_are(tmp_path):
    files = [tiny.write_run(tmp_path, 0), tiny.write_run(tmp_path, 1, added=tiny.DARK_VOLUME)]
    options = OptionsInForce(SPLINES, DenoiseOptions("1"))
    runs = tiny.checked_runs(files)
    path, kept = subject_statistics(runs, ["a", "b"], options, Resources(), tmp_path, keep=True)
    assert kept == []
    *of_denoising, of_reading = read_record(path, StoredStatistics).notes
    assert ["--denoise" in note for note in of_denoising] == [True, True]
    assert_says(of_reading, "1 dark volume")
