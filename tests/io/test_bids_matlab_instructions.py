"""bids-matlab's instructions, on a table small enough to work out by hand."""

import statistics

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.bids.matlab_transforms import as_text, matlab_keys, transform_tables

from .stats_model_parts import instruction

NAN = np.nan
ONSETS = [0.5, 2.0, 4.5, 7.0, 9.5]
DURATIONS = [1.0, 1.5, 0.5, 2.0, 0.25]
KINDS = ["go", "go", "stop", "go", "gone"]
GAINS = [0.5, -1.5, NAN, 2.5, 0.0]
LOADS = [2, 2, 0, 3, 10]
EVENTS = {"onset": ONSETS, "duration": DURATIONS, "kind": KINDS, "gain": GAINS, "load": LOADS}
KNOWN_GAINS = [0.5, -1.5, 2.5, 0.0]
GAIN_SD = statistics.stdev(KNOWN_GAINS)
BOTH = ["gain", "load"]


def transformed(*steps, events=EVENTS):
    notes = []
    (table,) = transform_tables([pd.DataFrame(events)], steps, "events.tsv", notes)
    assert not notes
    return table


def assert_table(table, columns):
    expected = pd.DataFrame(columns)
    table = table.reset_index(drop=True)
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, check_like=True, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "inputs", "keys", "expected"),
    [
        ("Add", "load", {"Value": 0.5}, [2.5, 2.5, 0.5, 3.5, 10.5]),
        ("Subtract", "load", {"Value": 3, "Query": "kind==go"}, [-1, -1, 0, 0, 0]),
        ("Multiply", "gain", {"Value": "-2"}, [-1, 3, NAN, -5, 0]),
        ("Divide", "load", {"Value": 4}, [0.5, 0.5, 0, 0.75, 2.5]),
        ("Power", "duration", {"Value": -1}, [1, 2 / 3, 2, 0.5, 4]),
        ("Copy", "kind", {}, KINDS),
        ("Constant", None, {}, 1),
        ("Constant", None, {"Value": 7.5}, 7.5),
        ("Not", "gain", {}, [0, 0, 1, 0, 1]),
        ("And", BOTH, {}, [1, 1, 0, 1, 0]),
        ("And", ["gain", "onset"], {}, [1, 1, 0, 1, 0]),
        ("Or", BOTH, {}, [1, 1, 0, 1, 1]),
        ("Product", BOTH, {}, [1, -3, NAN, 7.5, 0]),
        ("Product", ["gain", "onset"], {"OmitNan": True}, [0.25, -3, 4.5, 17.5, 0]),
        ("Sum", BOTH, {}, [2.5, 0.5, NAN, 5.5, 10]),
        ("Sum", BOTH, {"Weights": [2, -1], "OmitNan": True}, [-1, -5, 0, 2, -10]),
        ("Concatenate", BOTH, {}, ["0.5_2", "-1.5_2", "NaN_0", "2.5_3", "0_10"]),
        ("Mean", "gain", {}, NAN),
        ("Mean", "gain", {"OmitNan": True}, 0.375),
        ("StdDev", "gain", {}, NAN),
        ("StdDev", "gain", {"OmitNan": True}, GAIN_SD),
        ("Threshold", "gain", {}, [0.5, 0, 0, 2.5, 0]),
        ("Threshold", "gain", {"Threshold": 0.5, "Binarize": True}, [0, 0, 0, 1, 0]),
        ("Threshold", "gain", {"Threshold": 0.5, "Above": False}, [0, -1.5, 0, 0, 0]),
        ("Threshold", "gain", {"Threshold": 1, "Signed": False}, [0, -1.5, 0, 2.5, 0]),
        ("Scale", "gain", {}, stats.zscore(GAINS, ddof=1, nan_policy="omit")),
        ("Scale", "gain", {"Demean": False}, np.divide(GAINS, GAIN_SD)),
        ("Scale", "gain", {"Rescale": False}, np.subtract(GAINS, 0.375)),
        ("Scale", "gain", {"ReplaceNa": "before"}, stats.zscore(np.nan_to_num(GAINS), ddof=1)),
        ("Scale", "gain", {"ReplaceNa": "after", "Rescale": False}, np.r_[1, -15, 0, 17, -3] / 8),
        ("LabelIdenticalRows", "kind", {}, [1, 2, 1, 1, 1]),
        ("LabelIdenticalRows", "kind", {"Cumulative": True}, [1, 2, 1, 3, 1]),
        ("Assign", "gain", {"Target": "load"}, GAINS),
        ("Assign", "gain", {"Target": "load", "InputAttr": "onset"}, ONSETS),
    ],
)
def test_an_output_is_added_and_nothing_else_changes(name, inputs, keys, expected):
    step = instruction(name, inputs, Output="new", **keys)
    assert_table(transformed(step), EVENTS | {"new": expected})
    assert set(step) <= set(matlab_keys(name))


@pytest.mark.parametrize(
    ("step", "changes"),
    [
        (instruction("Add", "load", Value=1, Query="gain > 0"), {"load": [3, 2, 0, 4, 10]}),
        (instruction("Mean", "load"), {"load_mean": 3.4}),
        (instruction("StdDev", "load"), {"load_std": statistics.stdev(LOADS)}),
        (instruction("Copy", BOTH, Output=["x", "y"]), {"x": GAINS, "y": LOADS}),
        (instruction("Mean", ["load", "onset"], Output="x"), {"x": 3.4, "onset_mean": 4.7}),
        (instruction("DropNA", "gain"), {}),
        (instruction("Split", "gain", By=[]), {}),
        (instruction("Assign", BOTH, Target=["kind", "gain"]), {"kind": GAINS, "gain": LOADS}),
    ],
)
def test_where_the_results_go(step, changes):
    assert_table(transformed(step), EVENTS | changes)


@pytest.mark.parametrize(
    ("step", "columns"),
    [
        (instruction("Delete", BOTH), {"kind": KINDS}),
        (instruction("Select", BOTH), {"gain": GAINS, "load": LOADS}),
        (instruction("Rename", BOTH, Output=["x", "y"]), {"kind": KINDS, "x": GAINS, "y": LOADS}),
    ],
)
def test_columns_are_removed_and_the_times_stay(step, columns):
    assert_table(transformed(step), {"onset": ONSETS, "duration": DURATIONS} | columns)


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        ("load == 2", [0, 1]),
        ("load~=2", [2, 3, 4]),
        ("load != 2", [2, 3, 4]),
        ("gain >= 0.5", [0, 3]),
        ("gain > 0.5", [3]),
        ("gain <= 0", [1, 4]),
        (["gain < 0"], [1]),
        ("kind == go", [0, 1, 3]),
        ("kind == ^go$", [0, 1, 3]),
        ("kind == one", []),
        ("kind ~= go.*", [2]),
        ("kind == (?<!x)stop", [2]),
    ],
)
def test_a_filter_keeps_the_rows_that_meet_its_query(query, rows):
    table = transformed(instruction("Filter", "onset", Query=query, Output="kept"))
    assert table["kept"].dropna().to_dict() == {row: ONSETS[row] for row in rows}


def test_a_constant_column_has_no_scale():
    table = transformed(instruction("Scale", "x", Demean=False), events={"x": [3, 3, 3]})
    assert table["x"].isna().all()


def test_a_factor_numbers_words_in_alphabetical_order_and_names_numbers_by_value():
    indicators = {"kind_1": [1, 1, 0, 1, 0], "kind_2": [0, 0, 0, 0, 1], "kind_3": [0, 0, 1, 0, 0]}
    for load in set(LOADS):
        indicators[f"load_{load}"] = np.equal(LOADS, load).astype(float)
    assert_table(transformed(instruction("Factor", ["kind", "load"])), EVENTS | indicators)


def test_a_split_has_a_part_for_each_combination_under_a_name_that_matlab_allows():
    events = {"x": [3, 5, 7], "side": ["far left", "right", "far left"], "dose": [0.5, 2, 2]}
    parts = {
        "x_BY_dose_05_BY_side_farleft": [3, NAN, NAN],
        "x_BY_dose_2_BY_side_right": [NAN, 5, NAN],
        "x_BY_dose_2_BY_side_farleft": [NAN, NAN, 7],
    }
    step = instruction("Split", "x", By=["side", "dose"])
    assert_table(transformed(step, events=events), events | parts)


LOAD_OF_TWO = {"key": 2, "value": 8}
NEW_ONSETS = {"onset": [8, 8, *ONSETS[2:]]}
NEW_DURATIONS = {"duration": [8, 8, *DURATIONS[2:]]}
NEW_LOADS = [8, 8, 0, 3, 10]


@pytest.mark.parametrize(
    ("keys", "changes"),
    [
        ({}, {"load": NEW_LOADS}),
        ({"Output": "new"}, {"new": NEW_LOADS}),
        ({"Output": "gain"}, {"gain": [8, 8, *GAINS[2:]]}),
        ({"Attribute": "onset", "Output": "new"}, NEW_ONSETS),
        ({"Attribute": "all", "Output": "new"}, {"new": NEW_LOADS} | NEW_ONSETS | NEW_DURATIONS),
    ],
)
def test_replace_sets_the_attributes_of_the_matching_rows(keys, changes):
    table = transformed(instruction("Replace", "load", Replace=LOAD_OF_TWO, **keys))
    assert_table(table, EVENTS | changes)
    assert set(table.select_dtypes("number")) == set(table) - {"kind"}


@pytest.mark.parametrize(("last", "expected"), [("stop", "gone"), (NAN, "press")])
def test_replace_matches_whole_words_unless_the_column_has_gaps(last, expected):
    step = instruction("Replace", "kind", Replace=[{"key": "go", "value": "press"}, LOAD_OF_TWO])
    table = transformed(step, events={"kind": ["go", "gone", last]})
    assert_table(table, {"kind": ["press", expected, last]})


def test_consecutive_events_of_one_value_merge_from_the_first_onset_to_the_last_end():
    shuffled = pd.DataFrame(EVENTS).iloc[[3, 0, 4, 2, 1]]
    merged = {name: values[1:] for name, values in EVENTS.items()}
    merged["onset"][0] = 0.5
    merged["duration"][0] = 2.0 + 1.5 - 0.5
    assert_table(transformed(instruction("MergeIdenticalRows", "kind"), events=shuffled), merged)


def test_a_column_that_is_assigned_other_times_gets_rows_of_its_own():
    events = {"onset": [1, 4, 9], "duration": 2, "rt": [0.7, NAN, 0.4], "hit": [3, 5, NAN]}
    step = instruction("Assign", "rt", Target="hit", TargetAttr="duration", Output="timed")
    expected = {
        "onset": [1, 4, 9, 1],
        "duration": [2, 2, 2, 0.7],
        "rt": [0.7, NAN, 0.4, NAN],
        "hit": [3, 5, NAN, NAN],
        "timed": [NAN, NAN, NAN, 3],
    }
    table = transformed(step, events=events)
    assert_table(table, expected)
    assert list(table.index) == [0, 1, 2, 3]


def test_each_input_of_assign_has_its_own_attributes():
    attributes = {"InputAttr": ["duration", "value"], "TargetAttr": ["value", "onset"]}
    step = instruction("Assign", ["a", "b"], Target=["b", "a"], Output=["x", "y"], **attributes)
    table = transformed(step, events={"onset": [1], "duration": [2], "a": [3], "b": [5]})
    expected = {"onset": [1, 5], "duration": 2, "x": [2, NAN], "y": [NAN, 3]}
    assert_table(table.drop(columns=["a", "b"]), expected)


def test_an_instruction_acts_on_the_tables_that_have_its_inputs():
    tables = [pd.DataFrame({"gain": [1, 4]}), pd.DataFrame({"csf": [2, 3, 5]})]
    steps = [
        instruction("Constant", Value=6, Output="six"),
        instruction("Sum", "csf", Output="total"),
        instruction("Add", ["absent", "csf", "gain"], Value=1, Output=["x", "y", "z"]),
        instruction("Rename", "gain", Output="win"),
    ]
    notes = []
    events, confounds = transform_tables(tables, steps, "events.tsv", notes)
    assert_table(events, {"win": [1, 4], "six": 6, "z": [2, 5]})
    assert_table(confounds, {"csf": [2, 3, 5], "total": [2, 3, 5], "y": [3, 4, 6]})
    (note,) = notes
    assert "'Add' goes without 'absent'" in note
    assert_table(tables[0], {"gain": [1, 4]})


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (instruction("Magic", "gain"), "'Magic' is none of 'Add', .*'Threshold'"),
        (instruction("Add", "gain"), "events.tsv: .*'Add' failed .*Value"),
        (instruction("Add", "kind", Value=1), "'Add' failed"),
        (instruction("Scale", "kind"), "'Scale' failed"),
        (instruction("Sum", ["kind"], Output="x"), "'Sum' failed"),
        (instruction("Assign", BOTH, Target="kind"), "'Assign' failed"),
        (instruction("Filter", "gain", Query="kind == ("), "'Filter' failed"),
    ],
)
def test_an_instruction_that_cannot_be_run_is_refused(step, cause):
    with pytest.raises(InputError, match=cause):
        transformed(step)


def test_an_unknown_instruction_has_no_keys():
    assert matlab_keys("Magic") is None


def test_a_level_is_written_without_the_error_of_its_float():
    assert [as_text(value) for value in (0.1 + 0.2, 1234567.0)] == ["0.3", "1234567"]
