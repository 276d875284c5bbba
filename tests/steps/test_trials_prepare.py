"""Listing a subject's trials, hiding their labels, and the refusals and warnings on the way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.errors import ExitCode
from nipype_dmopt.io.stored.trials import TrialList
from nipype_dmopt.model.design import build_design
from nipype_dmopt.options.adaptive import AdaptiveOptions, LearningOptions
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import ConfoundOptions, DenoiseOptions
from nipype_dmopt.options.trials import TrialMethodOptions, TrialOptions
from nipype_dmopt.steps.runs.gather import RunInputs
from nipype_dmopt.steps.trials.prepare import groups_of, prepare_trials
from tests.helpers import write_tsv

from . import runs_to_learn_from as tiny
from . import shapes_by_hand as given
from .runs_to_learn_from import VOLUMES, refusal
from .tiny_runs import assert_says

CANONICAL = TrialMethodOptions("canonical")
LSA = TrialOptions("lsa")
USAGE = {"code": ExitCode.USAGE}


@pytest.fixture(scope="module")
def bolds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return [tiny.write_run(folder, seed)[0] for seed in range(2)]


def prepared(bolds, tables, *groups, **others):
    """Prepare a run for each of the events `tables`."""
    events = [str(write_tsv(f"{number}.tsv", table)) for number, table in enumerate(tables)]
    inputs = RunInputs(bolds[: len(tables)], events, **others)
    return prepare_trials(inputs, OptionsInForce(CANONICAL, *groups))


def trials_of(labels, durations=1.0, last_onset=120):
    """Return an events table of evenly spaced trials, with one letter for each."""
    onsets = np.linspace(3, last_onset, len(labels)).round(1)
    return {"onset": onsets, "duration": durations, "trial_type": [*labels]}


def test_trials_are_listed_by_onset_and_their_conditions_become_kinds_of_timing(bolds):
    events = {
        "": [*"123456"],
        "note": ["u", "", "w", "x", "y", "z"],
        "Onset": [52.3, 7.1, 98.4, 30.9, 71.2, 18.6],
        "Duration": [1.2, 5.5, 1.1, 1.3, 5.1, 5.8],
        "trial_type": [*"abbaab"],
    }
    (run,), (trials,) = prepared(bolds, [events])
    assert trials.conditions == [*"bbaaab"]
    assert trials.kinds == [1, 1, 0, 0, 1, 0]
    assert trials.others == {"note": ["n/a", "z", "x", "u", "y", "w"], "trial_type": [*"bbaaab"]}
    brief, long = run.experiment.conditions
    assert [brief.name, long.name] == ["trials_0", "trials_1"]
    assert_allclose(brief.onsets, [30.9, 52.3, 98.4])
    assert_allclose(long.durations, [5.5, 5.8, 5.1])
    assert_array_equal(long.rows, [1, 5, 4])
    assert run.notes == ()


def test_a_confound_keeps_its_name(bolds):
    rng = np.random.default_rng(0)
    names = ["trials", "trials_0"]
    confounds = write_tsv("confounds.tsv", {name: rng.normal(size=VOLUMES) for name in names})
    (run,), _ = prepared(bolds, [trials_of("abab")], confounds_files=[str(confounds)])
    assert [condition.name for condition in run.experiment.conditions] == ["trials_0_"]
    assert set(names) <= set(run.experiment.nuisance)


def test_a_row_may_end_before_its_last_cell(bolds, tmp_path):
    path = tmp_path / "events.tsv"
    path.write_text("onset\tduration\ttrial_type\tnote\n5\t1\ta\n31\t1\ta\tlate\n")
    _, (trials,) = prepare_trials(RunInputs(bolds[:1], [str(path)]), OptionsInForce(CANONICAL))
    assert trials.others["note"] == ["n/a", "late"]


def test_trials_from_fsls_three_columns_have_no_other_columns(bolds, tmp_path):
    path = tmp_path / "go.txt"
    path.write_text("5 1 1\n31 1 1\n")
    _, (trials,) = prepare_trials(RunInputs(bolds[:1], [str(path)]), OptionsInForce(CANONICAL))
    assert trials == TrialList(["go", "go"], {}, [0, 0])


def test_trials_from_several_files_have_no_other_columns(bolds):
    files = []
    for name, onsets in {"a": [5.0, 60.0], "b": [31.0]}.items():
        table = {"onset": onsets, "duration": 1.0, "trial_type": name, "note": "x"}
        files.append(str(write_tsv(f"{name}.tsv", table)))
    _, (trials,) = prepare_trials(RunInputs(bolds[:1], [files]), OptionsInForce(CANONICAL))
    assert trials.conditions == [*"aba"]
    assert trials.others == {}


def test_trials_from_no_table_have_no_other_columns_and_a_modulator_adds_none(bolds):
    condition = {"name": "a", "onset": [5.0, 60.0], "duration": [1.0, 1.0]}
    condition["pmod"] = [{"name": "size", "param": [1.0, 3.0], "poly": 1}]
    inputs = RunInputs(session_info=[{"scans": bolds[0], "cond": [condition]}])
    _, (trials,) = prepare_trials(inputs, OptionsInForce())
    assert trials == TrialList(["a", "a"], {}, [0, 0])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (LSA, [0, 1, 2, 3]),
        (TrialOptions(other_trials="by-condition"), [1, 0, 1, 2]),
        (TrialOptions(other_trials="by-timing"), [1, 1, 0, 1]),
        (TrialOptions(other_trials="pooled"), [0, 0, 0, 0]),
    ],
)
def test_the_trials_that_share_a_regressor_are_numbered_from_zero(options, expected):
    trials = TrialList(["m", "c", "m", "x"], {}, [5, 5, 2, 5])
    assert groups_of(trials, options).tolist() == expected


@pytest.mark.parametrize(
    ("labels_by_run", "other_trials", "is_warned"),
    [
        (["ab" * 6, "ab" * 6], "pooled", True),
        (["ab" * 6, "ab" * 5], "pooled", False),
        (["ab" * 9, "ab" * 8 + "aaa"], "pooled", True),
        (["ab" * 9 + "a", "ab" * 8 + "aaa"], "pooled", False),
        (["ab" * 6, "ab" * 6], "by-condition", False),
        (["a" * 15], "pooled", False),
    ],
)
def test_a_fixed_order_is_warned_of_from_twelve_pairs_and_85_percent(
    bolds, labels_by_run, other_trials, is_warned
):
    tables = [trials_of(labels) for labels in labels_by_run]
    runs, _ = prepared(bolds, tables, TrialOptions(other_trials=other_trials))
    notes = [note for run in runs for note in run.notes]
    assert len(notes) == is_warned
    for note in notes:
        assert_says(
            note, "'b' nearly always follows 'a'", "estimates. If", "--other-trials by-condition"
        )
        assert runs[0].notes == (note,)


def test_all_trials_at_once_must_leave_ten_degrees_of_freedom(bolds):
    """Of 83 volumes, 40 are censored, and three go to the constant and the drift."""
    censoring = ConfoundOptions(censor_last=40)
    prepared(bolds, [trials_of("a" * 30, last_onset=63)], LSA, censoring)
    one_more = [trials_of("a" * 31, last_onset=63)]
    message = refusal(prepared, bolds, one_more, LSA, censoring)
    assert_says(message, bolds[0], "too many trials", "31, in 43 usable", "--estimator lss")


def test_one_shared_regressor_needs_no_such_room(bolds):
    censoring = ConfoundOptions(censor_last=70)
    events = [trials_of("ab", last_onset=9)]
    prepared(bolds, events, censoring)
    assert_says(refusal(prepared, bolds, events, LSA, censoring), "2, in 13 usable")


def test_a_run_is_not_refused_where_a_confound_repeats_the_sum_of_its_trials(bolds):
    events = [trials_of("abab")]
    (run,), _ = prepared(bolds, events)
    confounds = write_tsv("confounds.tsv", {"twin": build_design(run.experiment).matrix[:, 0]})
    _, (trials,) = prepared(bolds, events, confounds_files=[str(confounds)])
    assert trials.conditions == [*"abab"]


def test_half_of_the_trials_must_be_estimable(bolds):
    """Trials that coincide cannot be told apart."""
    events = {"onset": [9, 9, 40, 75], "duration": 1.0, "trial_type": [*"abab"]}
    prepared(bolds, [events], LSA)
    events = {"onset": [9, 9, 40], "duration": 1.0, "trial_type": [*"aba"]}
    assert_says(refusal(prepared, bolds, [events], LSA), "too many trials")


def test_trials_beyond_the_limit_of_a_designs_columns_are_refused(bolds):
    events = {"onset": np.linspace(3, 120, 5001), "duration": 0.0, "trial_type": "a"}
    assert_says(refusal(prepared, bolds, [events]), f"The trials of {bolds[0]}", "5,001")


def test_single_trials_need_images_and_events_and_take_no_contrasts(bolds):
    events = [trials_of("abab")]
    assert_says(refusal(prepared, [], events, **USAGE), "need BOLD runs")
    assert_says(refusal(prepared, bolds, events, contrasts=["a"], **USAGE), "no contrasts")
    design = write_tsv("design.tsv", {"ramp": np.arange(VOLUMES) % 7, "constant": 1})
    inputs = RunInputs(bolds[:1], design_files=[str(design)])
    assert_says(refusal(prepare_trials, inputs, OptionsInForce(), **USAGE), "Single trials need")


def test_the_options_of_denoising_and_of_learning_are_checked_too(bolds):
    events = [trials_of("abab", durations=[1, 2, 1, 2])]
    assert_says(refusal(prepared, bolds, events, DenoiseOptions("60")), "--denoise 60")
    profile = LearningOptions(shape_form="profile")
    prepared(bolds, events, profile)
    assert_says(refusal(prepared, bolds, events, profile, TrialMethodOptions()), "equal durations")

    shape = AdaptiveOptions(shape=given.write_shape_file(local=given.write_responses((2, 6, 2))))
    local = TrialMethodOptions("local")
    assert_says(refusal(prepared, bolds, events, shape, local), "learned on 2 × 6 × 2")
