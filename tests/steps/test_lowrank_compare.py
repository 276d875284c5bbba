"""The files of a comparison, against the low-rank model on the subjects' statistics."""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.io.stored.provenance import RunFiles
from nipype_dmopt.io.stored.records import read_record, write_record
from nipype_dmopt.io.stored.shapes import RunShapes
from nipype_dmopt.io.stored.subjects import StoredStatistics
from nipype_dmopt.io.stored.summaries import Cluster, ComparisonSummary
from nipype_dmopt.methods.adaptive.one_shape import shape_of_sums
from nipype_dmopt.methods.lowrank.compare import compare, differences
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions
from nipype_dmopt.options.lowrank import LowRankOptions, SplineOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.lowrank.compare import compare_subjects, held_out_shapes
from nipype_dmopt.steps.lowrank.subjects import subject_statistics
from tests.helpers import read_json, read_tsv

from . import runs_to_learn_from as tiny
from .runs_to_learn_from import GRID, VOXELS, assert_alike
from .tiny_runs import assert_says

SPLINES = SplineOptions(window=(-2.6, 19.0), knot_spacing=2.4, whitening="none")
BASIS = SplineBasis.over(-2.6, 19.0, 2.4)
NAMES = ["go left", "b", "c"]
DURATIONS = [2.3, 1.1, 1.4, 3.7, 1.2, 0.9, 1.3, 1.8, 2.6, 1.0, 4.1]  # of each subject's trials
SHARED = np.delete(np.arange(VOXELS), [5, 6])
# Where the first condition differs from the second. In a cluster of four voxels it is later in two
# and opposite in two. In a cluster of three it is later in one, and opposite in two.
LATER = [0, 1, 20]
OPPOSITE = [2, 3, 21, 22]
TESTED = LowRankOptions(rank=3, spatial=0.001, roughness=0.01, fwe_alpha=0.13, permutations=199)
FIXED = LowRankOptions(selection="fixed", rank=3, spatial=0.001, sparsity=0.4)


def statistics_file(folder, events, *groups, **truth):
    runs = tiny.checked_runs([tiny.write_run(folder, 0, events, **truth)], *groups)
    names = [name for name in NAMES if name in events["trial_type"]]
    path, _ = subject_statistics(runs, names, OptionsInForce(SPLINES, *groups), Resources(), folder)
    return path


def true_coefficients():
    """Return the three conditions' responses: (conditions and splines) × voxels."""
    usual, late = BASIS.canonical(np.array([0.5, 2.5])).T
    responses = np.tile(usual[:, None], (len(NAMES), 1, VOXELS))
    responses[0][:, LATER] = late[:, None]
    responses[0][:, OPPOSITE] *= -0.5
    return 20 * np.vstack(responses)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Subjects with one design and white noise of SD 1, who lack voxel 5 or voxel 6."""
    folder = tmp_path_factory.mktemp("subjects")
    events = tiny.timing(0, dict.fromkeys(NAMES, 1.4), count=15)
    template = read_record(statistics_file(folder, events), StoredStatistics)
    design = template.statistics
    coefficients = true_coefficients()
    signal = design.gram @ coefficients
    squares = design.dof + np.sum(coefficients * signal, axis=0)
    root = np.linalg.cholesky(design.gram)
    rng = np.random.default_rng(0)
    paths = []
    for number, duration in enumerate(DURATIONS):
        cross = signal + root @ rng.normal(size=signal.shape)
        voxels = np.delete(np.arange(VOXELS), 5 + number % 2)
        subject = replace(
            template,
            inputs=(RunFiles((f"{number}.nii",)),),
            duration=duration,
            locations=voxels,
            mean=tiny.BASELINE[voxels] + number,
            statistics=replace(design, cross=cross, squares=squares).at(voxels),
        )
        paths.append(write_record(folder / f"{number}.npz", subject))
    return paths


def shared_statistics(files):
    subjects = [read_record(path, StoredStatistics) for path in files]
    return [subject.statistics.at(np.isin(subject.locations, SHARED)) for subject in subjects]


@pytest.fixture(scope="module")
def writer(files, tmp_path_factory):
    return compare_subjects(files, TESTED, tmp_path_factory.mktemp("compared"))


@pytest.fixture(scope="module")
def result(files):
    return compare(shared_statistics(files), BASIS, Neighbourhood.of(GRID, SHARED), TESTED)


def assert_map(path, expected, outside=0.0):
    written = tiny.read_map(path)
    expected = np.broadcast_to(expected, written[SHARED].shape)
    assert_alike(written[SHARED], expected, 1e-4)
    assert_array_equal(np.delete(written, SHARED, axis=0), outside)


def summary_in(folder):
    return read_record(folder / "summary.json", ComparisonSummary)


def test_each_map_has_its_values_and_says_what_they_are(writer, result):
    height, latency = differences(result, BASIS, 1.4)
    maps = {
        "selected_mask": (np.isin(SHARED, LATER + OPPOSITE), "responses differ"),
        "mask": (1.0, "voxels analysed"),
        "background": (tiny.BASELINE[SHARED], "first run's mean"),
        "penalty_entry": (result.selection.entry, "highest share"),
        "corrected_p": (result.test.corrected_p, "family-wise"),
        "statistic": (result.test.statistic, "permutation test"),
        "clusters": (result.clusters, "falling size"),
        "height_difference": (height, "go left minus b, for a trial of 1.4 s"),
        "latency_difference": (latency, "1.4 s; 0 where not selected; NaN"),
    }
    for stem, (values, phrase) in maps.items():
        assert_map(writer.folder / f"{stem}.nii.gz", values, outside=stem == "corrected_p")
        assert_says(read_json(writer.folder / f"{stem}.json")["description"], phrase)
    assert read_json(writer.folder / "latency_difference.json")["units"] == "s"
    assert sorted(writer.files) == sorted(writer.folder.iterdir())


def test_each_conditions_response_is_written_by_the_second_with_its_factors(writer, result):
    folder = writer.folder
    seconds = np.arange(-2.0, 20.0)
    table = read_tsv(folder / "U.tsv")
    assert list(table) == ["time", *(f"{name}_{number}" for name in NAMES for number in (1, 2, 3))]
    assert_allclose(table.time, np.linspace(-2.6, 19, 217), atol=1e-6)
    all_shapes = np.array(read_json(folder / "U.json")["spline_coefficients"])
    for index, label in enumerate(["goLeft", "b", "c"]):
        shapes = all_shapes[index]
        amplitudes = tiny.read_map(folder / f"condition-{label}_V.nii.gz")[SHARED]
        assert_alike(shapes @ amplitudes.T, result.coefficients(index), 1e-4)
        assert_alike(table.filter(like=f"{NAMES[index]}_").to_numpy(), BASIS.curves(shapes), 1e-4)
        assert read_json(folder / f"condition-{label}_V.json")["condition"] == NAMES[index]

        path = folder / f"condition-{label}_hrf.nii.gz"
        assert_map(path, amplitudes @ (BASIS.response(seconds) @ shapes).T)
        assert nib.load(path).header["toffset"] == -2
        sidecar = read_json(folder / f"condition-{label}_hrf.json")
        assert sidecar["times"] == seconds.tolist()
        assert sidecar["condition"] == NAMES[index]
        assert_says(sidecar["description"], "impulse response")
    path = pd.DataFrame(result.selection.path)
    assert_allclose(read_tsv(folder / "penalty_path.tsv")[list(path)], path, 1e-4)


def test_a_cluster_has_its_mean_differences_and_a_latency_if_half_of_its_voxels_do(writer, result):
    height, latency = differences(result, BASIS, 1.4)
    large = np.searchsorted(SHARED, [0, 1, 2, 3])
    small = np.searchsorted(SHARED, [20, 21, 22])
    p = result.test.corrected_p
    expected = [
        Cluster(1, 4, 2, height[large].mean(), latency[large[:2]].mean(), None, p[large].min()),
        Cluster(2, 3, 21, height[small].mean(), None, None, p[small].min()),
    ]
    assert_alike(summary_in(writer.folder).clusters, expected, 1e-4)

    table = read_tsv(writer.folder / "cluster_responses.tsv")
    lags = np.linspace(-2.6, 19 + 1.4, 231)
    assert_allclose(table.time, lags, atol=1e-6)
    assert len(table.columns) == 1 + 2 * 2
    for number, members in enumerate([large, small], 1):
        for index, name in enumerate(NAMES[:2]):
            trials = BASIS.response.trial(lags, 1.4) @ result.coefficients(index, members)
            assert_alike(table[f"cluster{number}_{name}"].to_numpy(), trials.mean(axis=1), 1e-4)


def test_the_summary_counts_what_was_compared_and_found(writer, result):
    summary = summary_in(writer.folder)
    assert summary.conditions == NAMES[:2]
    assert summary.subjects == 11
    assert summary.voxels == len(SHARED)
    assert summary.selected_voxels == 7
    assert summary.cluster_count == 2
    assert summary.trial_duration == 1.4
    assert summary.penalties == {"roughness": 0.01, "spatial": 0.001, "sparsity": None}
    assert summary.permutations == 199
    assert_alike(summary.objective_trace, list(result.selection.state.trace), 1e-4)
    assert summary.extension == ".nii.gz"
    assert summary.warnings == []
    assert summary.settings.options[LowRankOptions] == TESTED
    assert summary.settings.options[SplineOptions] == SPLINES
    assert [run.bold[0] for run in summary.runs] == [f"{number}.nii" for number in range(11)]
    assert read_json(writer.folder / "mask.json")["settings"] == summary.settings.stored()


def edited(path, name, **changes):
    """Write a copy of a subject's file, with changes to its fields."""
    return write_record(
        Path(f"{name}.npz"), replace(read_record(path, StoredStatistics), **changes)
    )


def test_a_selection_without_a_test_has_no_p_and_is_warned_of_before_the_subjects_faults(
    files, tmp_path
):
    copies = []
    for number in range(2):
        inputs = (RunFiles((f"{number}.nii",), signature="a5" * 32),)
        notes = ["In both.", f"In subject {number}."]
        copies.append(edited(files[number], number, inputs=inputs, notes=notes))
    summary = summary_in(compare_subjects(copies, FIXED, tmp_path / "out").folder)
    assert summary.permutations is None
    assert {cluster.corrected_p for cluster in summary.clusters} == {None}
    assert not Path("out/corrected_p.nii.gz").exists()
    selection, *notes, copy = summary.warnings
    assert_says(selection, "--selection fixed", "pure noise")
    assert notes == ["In both.", "In subject 0.", "In subject 1."]
    assert_says(copy, "0.nii has the same noise as '1.nii'")


def test_a_crowded_design_that_the_subjects_share_is_warned_of(files, tmp_path):
    statistics = read_record(files[0], StoredStatistics).statistics
    crowded = edited(files[0], "crowded", statistics=replace(statistics, dof=24))
    options = replace(TESTED, fwe_alpha=0.5)
    (note,) = summary_in(compare_subjects([crowded] * 2, options, tmp_path).folder).warnings
    assert_says(note, "The design is crowded", "family-wise", "Merge conditions")


@pytest.mark.parametrize(("least", "is_warned"), [(0.009, True), (0.011, False)])
def test_a_mixture_of_conditions_with_under_a_hundredth_of_the_information_is_warned_of(
    files, tmp_path, least, is_warned
):
    """The information on the three conditions has the eigenvalues `least`, and a mean of 1."""
    statistics = read_record(files[0], StoredStatistics).statistics
    information = np.eye(3) + (least - 1) * (1 - np.eye(3)) / 2
    gram = np.kron(information, statistics.gram[: BASIS.size, : BASIS.size])
    cross = gram @ np.kron([[1.0], [-2.0], [1.0]], statistics.cross[: BASIS.size])
    path = edited(files[0], "full", statistics=replace(statistics, gram=gram, cross=cross))
    _, *notes = summary_in(compare_subjects([path], FIXED, tmp_path).folder).warnings
    assert len(notes) == is_warned
    for note in notes:
        assert_says(note, "The conditions nearly fill the run", "Their difference")


def test_regions_get_tables_and_each_cluster_its_regions_name(tmp_path):
    labels = np.resize([4, 7, 9], VOXELS)
    regions = DataOptions(atlas=tiny.write_map("atlas.nii", labels))
    events = tiny.timing(0, dict.fromkeys(NAMES[:2], 1.3))
    heights = {"go left": np.where(labels == 7, 6.0, 3.0), "b": 3.0}
    path = statistics_file(tmp_path, events, regions, heights=heights)
    summary = summary_in(compare_subjects([path], FIXED, tmp_path / "out").folder)
    table = read_tsv("out/condition-b_hrf.tsv")
    assert table.shape == (3, 1 + 22)
    assert_allclose(table.iloc[0, 1:].astype(float), 3 * tiny.true_hrf(range(-2, 20)), atol=0.15)
    (cluster,) = summary.clusters
    assert cluster.region == str(table.region[1])
    assert summary.extension == ".tsv"


def test_each_subject_gets_the_shape_of_the_sum_of_the_others(files, tmp_path):
    first, second, third = shared_statistics(files[:3])
    paths = held_out_shapes(files[:3], tmp_path)
    assert paths == [tmp_path / f"subject-{number}_shapes.json" for number in (1, 2, 3)]
    for path, others in zip(paths, [second + third, first + third, first + second], strict=True):
        shapes = read_record(path, RunShapes)
        assert shapes.inference == "other subjects"
        assert shapes.method == "low-rank"
        duration = shapes.whole.unit_duration
        assert duration == 1.4  # the median of the three
        expected = shape_of_sums(others, BASIS, duration).curve(shapes.whole.times)
        assert_alike(shapes.whole.responses, expected.T, 1e-3)


def test_a_subject_keeps_the_canonical_hrf_where_no_other_shows_a_response(files, tmp_path):
    (lone,) = held_out_shapes(files[:1], tmp_path)
    assert read_record(lone, RunShapes).whole is None
    statistics = read_record(files[1], StoredStatistics).statistics
    silent = edited(files[1], "silent", statistics=replace(statistics, cross=0 * statistics.cross))
    first, second = held_out_shapes([files[0], silent], tmp_path)
    assert read_record(first, RunShapes).whole is None
    assert read_record(second, RunShapes).whole is not None
