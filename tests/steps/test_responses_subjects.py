"""The subjects of `compare --test`: who is accepted, and what is kept of each one's runs."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft

from nipype_dmopt.errors import ExitCode, InputError
from nipype_dmopt.io.stored.records import read_record
from nipype_dmopt.io.stored.responses import SubjectResponses
from nipype_dmopt.methods.responses.subject import contrast_response, mixing, run_equations
from nipype_dmopt.model.design import Experiment
from nipype_dmopt.model.events import Condition
from nipype_dmopt.model.library import CURVES
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import (
    RUN_OPTIONS,
    CombineOptions,
    DataOptions,
    DenoiseOptions,
    NoiseOptions,
)
from nipype_dmopt.options.lowrank import LowRankOptions
from nipype_dmopt.options.responses import ResponseTestOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.responses.prepare import prepare_tests
from nipype_dmopt.steps.responses.subject import subject_responses
from nipype_dmopt.steps.runs.gather import RunInputs
from tests.helpers import prepare, write_image, write_tsv

from .planned_run import events_file

TR = 1.75
VOLUMES = 97
SHAPE = (4, 3, 2)
A = Condition.of("a", [4.1, 21.7, 30.2, 58.9, 77.3, 101.6, 139.4], 0.7)
B = Condition.of("b", [11.3, 42.8, 66.1, 90.5, 121.2], 2.6)
C = Condition.of("c", [16.9, 50.4, 83.7, 112.2, 131.8, 150.3, 155.1, 160.6], 1.9)


def signal(seed, sd=5.0):
    """Volumes × voxels."""
    return np.random.default_rng(seed).normal(np.linspace(600, 700, 24), sd, (VOLUMES, 24))


def write_run(name, values, tr=TR):
    return str(write_image(Path(name), values.T.reshape(*SHAPE, -1, order="F"), tr))


def stored_responses(bold, conditions_by_run, contrasts, *options, **values):
    events = [events_file(f"{run}.tsv", given) for run, given in enumerate(conditions_by_run)]
    runs = prepare({"bold_files": bold, "events_files": events, "contrasts": contrasts, **values})
    Path("work").mkdir()
    path = subject_responses(runs, OptionsInForce(*options), 3, Resources(), Path("work"))
    assert path == Path("work/responses.npz")
    return read_record(path, SubjectResponses), runs


@pytest.mark.parametrize("run_weights", ["equal", "precision"])
def test_a_subjects_runs_are_one_model_on_the_voxels_that_all_have(run_weights):
    conditions_by_run = [(A, B), (A, B, C)]
    signals = [signal(0), signal(1, sd=14.0)]
    signals[0][:, 2] = 0
    signals[1][:, [5, 19]] = 0
    bold = [write_run(f"run{number}.nii", values) for number, values in enumerate(signals)]
    noise = NoiseOptions(noise_model="ar1")
    options = noise, CombineOptions(run_weights=run_weights), DataOptions(auto_mask="bright")
    contrasts = ["d=2*a-0.5*b", "c", "any=a;2*a;c-b"]
    subject, runs = stored_responses(bold, conditions_by_run, contrasts, *options)

    shared = np.setdiff1d(np.arange(24), [2, 5, 19])
    by_run = []
    for values, conditions in zip(signals, conditions_by_run, strict=True):
        has_data = values.any(axis=0)
        percent = 100 * values[:, has_data] / values[:, has_data].mean(axis=0)
        experiment = Experiment.plain(conditions, TR, VOLUMES)
        by_precision = run_weights == "precision"
        equations = run_equations(
            experiment, list("abc"), percent, noise, by_precision=by_precision
        )
        by_run.append(equations.at(np.isin(np.flatnonzero(has_data), shared)))
    equations = by_run[0] + by_run[1]

    def assert_response(values, rows, *counts):
        assert_allclose(values, contrast_response(equations, np.array(rows), *counts), atol=2e-3)

    all_rows = [[2, -0.5, 0]], [[0, 0, 1.0]], [[1.0, 0, 0], [0, -1, 1]]
    for response, rows in zip(subject.responses, all_rows, strict=True):
        assert len(response.contrast.rows) == len(rows)
        assert_response(response.canonical, rows, 1)
        assert_response(response.coefficients, rows, 3)
        assert_response(response.in_all_curves, rows, 3, CURVES)
        assert_allclose(response.mixing, mixing(equations, np.array(rows), 3), atol=1e-4)
    difference, single, several = subject.responses
    assert_response(difference.sides, [[0, 0.5, 0], [2, 0, 0]], 3)
    assert single.sides is None
    assert several.sides is None
    assert [response.duration for response in subject.responses] == [0.7, 1.9, 1.9]

    assert_array_equal(subject.locations, shared)
    assert_allclose(subject.mean, signals[0].mean(axis=0)[shared], 1e-5)
    assert subject.bold == (bold[0],)
    assert [files.bold for files in subject.runs] == [(path,) for path in bold]
    assert all(files.signature for files in subject.runs)
    assert runs[0].notes and {*runs[0].notes, *runs[1].notes} <= set(subject.notes)
    settings = {"noise_model": "ar1", "run_weights": run_weights, "scaling": "percent", "tr": TR}
    assert settings.items() <= subject.settings.stored().items()


def test_a_difference_has_no_sides_if_a_third_condition_is_their_sum():
    every_trial = Condition.of("c", [*A.onsets, *B.onsets], [*A.durations, *B.durations])
    subject, _ = stored_responses(
        [write_run("run.nii", signal(0))], [(A, B, every_trial)], ["d=a-b"]
    )
    assert subject.responses[0].sides is None


def test_each_runs_facts_are_stored():
    bold = [write_run("first.nii", signal(0)), write_run("second.nii", signal(1), tr=2.5)]
    subject, _ = stored_responses(bold, [(A, B)] * 2, ["a"])
    assert subject.settings.stored()["tr"] == [TR, 2.5]


@pytest.mark.parametrize("seed", range(12))  # the sign of a rounding error depends on the noise
def test_blocks_that_fill_the_run_have_a_difference(seed):
    onsets = np.arange(-60, 200, 20.0)
    in_turn = Condition.of("a", onsets[::2], 20), Condition.of("b", onsets[1::2], 20)
    subject, _ = stored_responses([write_run("run.nii", signal(seed))], [in_turn], ["d=a-b"])
    assert np.isfinite(subject.responses[0].coefficients).all()


def test_a_filtered_run_is_warned_of_under_its_noise_model():
    by_frequency = fft.dct(signal(0), axis=0)
    by_frequency[40:] = 0
    bold = [write_run("plain.nii", signal(1)), write_run("low.nii", fft.idct(by_frequency, axis=0))]
    subject, _ = stored_responses(bold, [(A, B)] * 2, ["a"], NoiseOptions(noise_model="ols"))
    (note,) = (note for note in subject.notes if "filtered" in note)
    assert "low.nii" in note
    assert "--noise-model ols" in note


def test_noise_regressors_are_added_where_they_are_asked_for():
    bold = [write_run("run.nii", signal(0))]
    subject, _ = stored_responses(bold, [(A, B)], ["a"], DenoiseOptions("2"))
    assert len(subject.settings.runs[0].noise_columns) == 2


def prepared(names, labels=(), **values):
    """Prepare the tests of runs with these names, which have the conditions a and b."""
    bold = [write_run(f"{name}.nii", signal(0)) for name in names]
    usual = {"bold_files": bold, "events_files": [events_file("ab.tsv", (A, B))] * len(bold)}
    values = usual | {"test": ["d=a-b"], "fwe_alpha": 0.25} | values
    options = OptionsInForce.of(values, (*RUN_OPTIONS, LowRankOptions, ResponseTestOptions))
    return prepare_tests(RunInputs.of(values), options, labels)


def indices_by_cell(runs_by_cell):
    return [(label, [run.index for run in runs]) for label, runs in runs_by_cell.items()]


def test_runs_are_sorted_by_subject_and_have_the_tests_as_their_contrasts():
    runs_by_cell, cohort = prepared("1234", list("yxzx"))
    assert indices_by_cell(runs_by_cell) == [("y", [0]), ("x", [1, 3]), ("z", [2])]
    assert [contrast.name for contrast in runs_by_cell["z"][0].contrasts] == ["d"]
    assert cohort.subjects == list("yxz")


def test_with_a_repeated_measure_each_subjects_levels_follow_in_turn():
    runs_by_cell, cohort = prepared("1234567", list("xxyywzz"), within=list("pqqpppq"))
    cells = {"x p": [0], "x q": [1], "y p": [3], "y q": [2], "z p": [5], "z q": [6]}
    assert indices_by_cell(runs_by_cell) == list(cells.items())
    assert cohort.within == ["p", "q"]


def test_covariates_are_matched_by_the_subjects_in_the_paths():
    names = [f"sub-{label}_bold" for label in "cabed"]
    table = {"participant_id": [f"sub-{label}" for label in "abcde"], "age": [31, 45, 28, 52, 39]}
    _, cohort = prepared(names, covariates=write_tsv("ages.tsv", table))
    assert cohort.covariates == {"age": [28, 31, 45, 39, 52]}


@pytest.mark.parametrize(("labels", "within"), [("xy", ""), ("xxyyz", "pqpqp"), ("xy", "pq")])
def test_too_few_subjects_are_refused_also_once_some_are_left_out(labels, within):
    with pytest.raises(InputError, match=r"needs 3, not 2\. Add subjects"):
        prepared(range(len(labels)), list(labels), within=list(within))


def test_a_subject_who_lacks_a_tested_condition_is_refused():
    events = [events_file("ab.tsv", (A, B))] * 2 + [events_file("ac.tsv", (A, C))]
    words = (
        r"Test 'd': subject z \(3.nii\) has no condition 'b'. Its conditions are 'a', 'c'. Leave"
    )
    with pytest.raises(InputError, match=words):
        prepared("123", list("xyz"), events_files=events)


def test_tests_need_runs():
    with pytest.raises(InputError, match="--test needs BOLD runs") as refusal:
        prepared("")
    assert refusal.value.code == ExitCode.USAGE


def test_clusters_of_regions_are_refused_before_any_data_are_read():
    bold = [write_image(Path(f"{name}.nii"), np.ones((5, 1, 1, VOLUMES)), TR) for name in "xyz"]
    with pytest.raises(InputError, match="no neighbours"):
        prepared("123", bold_files=bold, correction="cluster")
