"""Stats Models as other programs write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nipype_dmopt.io.bids.matlab_transforms import transform_tables
from tests.cli.test_model_graph import A, B, contrast, first, group_map, model, node
from tests.datasets import z_of
from tests.helpers import assert_same, read_json, read_tsv, run, succeed, write_tsv

PREFIX = "sub-01_task-x_space-MNI305"


def plain(x=(A, B), **more):
    hrf = {"Variables": [variable for variable in x if "." in variable], "Model": "spm"}
    run_node = {
        "Level": "Run",
        "Name": "run",
        "GroupBy": ["run"],
        "Contrasts": [contrast("a", [A], [1])],
    }
    return run_node | {"Model": {"Type": "glm", "X": list(x), "HRF": hrf}} | more


@pytest.mark.parametrize("x", [(A, B), ("trial_type.*",)])
def test_levels_need_no_factor_and_runs_no_subject(dataset, x):
    study = dataset.add("sub-01_task-x")
    succeed(*dataset.command(*model(plain(x))))
    assert_same(z_of(PREFIX), study.z())


@pytest.fixture
def groups(dataset):
    """Returns the subjects' effects, in two groups. A column that no model uses is repeated."""
    for number in range(1, 7):
        dataset.add(f"sub-0{number}_task-x", size=number)
    rows = (f"sub-0{k}\t{'xy'[k > 3]}\t{k}\t{-k}\n" for k in range(1, 7))
    (dataset.raw / "participants.tsv").write_text("participant_id\tgroup\tiq\tiq\n" + "".join(rows))
    succeed(*dataset.command(*model(first())))
    return np.array(
        [z_of(f"sub-0{k}_task-x_space-MNI305", stat="effect").ravel() for k in range(1, 7)]
    )


def test_text_variables_and_their_spellings(dataset, groups):
    spellings = {"dotted": "group.{}", "bare": "{}", "old": "C(group)[T.{}]", "new": "C(group)[{}]"}
    contrasts = [contrast(k, [v.format("y"), v.format("x")], [1, -1]) for k, v in spellings.items()]
    text = node(
        "Dataset",
        "text",
        ["contrast"],
        [1, "group"],
        Contrasts=[*contrasts, contrast("mean", [1], [1])],
    )
    formula = node("Dataset", "formula", ["contrast"], [1, "group"], Contrasts=contrasts)
    formula["Model"]["Formula"] = "0 + C(group)"
    edges = [{"Source": "run", "Destination": name} for name in ("text", "formula")]
    succeed(*dataset.command(*model(first(), text, formula, Edges=edges), level="group"))
    expected = stats.ttest_ind(groups[3:], groups[:3], equal_var=False).statistic
    for name in (
        f"*node-{n}_contrast-a{k.title()}" for n in ("text", "formula") for k in spellings
    ):
        assert_same(group_map(name), expected, 1e-3)
    assert_same(group_map("*node-text_contrast-aMean", "effect"), groups.mean(axis=0))
    failed = run(
        *dataset.command(
            *model(first(), node("Dataset", "g", ["contrast"], [1, "iq"])), level="group"
        )
    )
    assert failed.code == 65 and "repeats the column 'iq'" in failed.err


def test_a_word_among_numbers_makes_no_factor(dataset, groups):
    ages = {"participant_id": [f"sub-0{k}" for k in range(1, 7)], "age": [*"12345", "about 6"]}
    write_tsv(dataset.raw / "participants.tsv", ages)
    flags = model(first(), node("Dataset", "g", ["contrast"], [1, "age"]))
    assert "because of its value 'about 6'" in run(*dataset.command(*flags, level="group")).err


def test_a_group_contrast_that_cannot_be_made_spares_the_others(dataset, groups):
    contrasts = [contrast("good", [1], [1]), contrast("bad", ["age"], [1])]
    flags = model(first(), node("Dataset", "g", ["contrast"], [1], Contrasts=contrasts))
    outcome = run(*dataset.command(*flags, level="group"))
    assert outcome.code == 65 and "contrast 'bad' needs 'age'" in outcome.err
    assert_same(group_map("*contrast-aGood"), stats.ttest_1samp(groups, 0).statistic, 1e-3)


@pytest.mark.parametrize("term", ["rt", "trial_type.typo"])
def test_a_runs_contrast_that_cannot_be_made_spares_the_others(dataset, term):
    study = dataset.add("sub-01_task-x")
    contrasts = [contrast("bad", [term], [1]), contrast("a", [A], [1])]
    outcome = run(*dataset.command(*model(plain(["trial_type.*"], Contrasts=contrasts))))
    assert outcome.code == 65 and repr(term) in outcome.err
    assert_same(z_of(PREFIX), study.z())
    assert "'bad' could not be made" in str(read_json(f"results/sub-01/{PREFIX}_summary.json"))


def test_unknown_keys_get_the_nearest_known_one(dataset):
    dataset.add("sub-01_task-x")
    run_node = first([{"Name": "Factor", "Input": ["trial_type"], "Constrant": "none"}])
    run_node["Model"]["Options"] = {"HighPassFilterCutoff": 0.01}
    said = succeed(*dataset.command("--dry-run", *model(run_node | {"Contrast": []}, Edge=[]))).err
    pairs = {"Constrant": "Constraint", "HighPassFilterCutoff": "HighPassFilterCutoffHz"}
    for key, nearest in (pairs | {"Contrast": "Contrasts", "Edge": "Edges"}).items():
        assert f"{key!r}, which is ignored. The nearest known one is {nearest!r}" in said


def test_bidspms_transformer_and_modulators(dataset):
    study, motion = dataset.add("sub-01_task-x"), np.where(np.arange(100) % 30 == 7, 0.9, 0.1)
    events = read_tsv(study.events[0]).sort_values("onset")
    events["gain"] = np.random.default_rng(0).random(len(events))
    write_tsv(study.events[0], events)
    events["code"] = events.pop("trial_type").map({"a": 7, "b": 2})
    write_tsv(dataset.path(dataset.raw, "sub-01_task-x_events.tsv"), events)
    table = dataset.path(dataset.derived, "sub-01_task-x_desc-confounds_timeseries.tsv")
    write_tsv(table, {"framewise_displacement": motion})
    levels = [{"key": 1, "value": "a"}, {"key": 0, "value": "b"}]
    steps = [
        {"Name": "Threshold", "Input": "code", "Threshold": 5, "Binarize": True, "Output": "kind"},
        {"Name": "Replace", "Input": "kind", "Replace": levels},
        {
            "Name": "Threshold",
            "Input": "framewise_displacement",
            "Threshold": 0.5,
            "Binarize": True,
            "Output": "bad",
        },
        {"Name": "LabelIdenticalRows", "Input": "bad", "Cumulative": True},
        {"Name": "Product", "Input": ["bad", "bad_label"], "Output": "spike"},
        {"Name": "Factor", "Input": "spike"},
        {"Name": "Delete", "Input": "spike_0"},
    ]
    run_node = plain(
        ["kind.a", "kind.b", "spike_*"],
        Contrasts=[],
        DummyContrasts={"Contrasts": ["kind", "gain"], "Test": "t"},
    )
    run_node["Transformations"] = {"Transformer": "bidspm", "Instructions": steps}
    pmod = {"Name": "gain", "Conditions": ["kind.a"], "Values": ["code", "gain"]}
    run_node["Model"]["Software"] = {
        "SPM": {"ParametricModulations": [pmod], "SerialCorrelation": "FAST"}
    }
    said = succeed(*dataset.command(*model(run_node))).err
    assert "'Software.SPM.SerialCorrelation' is not applied" in said and "stand for it" in said
    flags = (
        "--confounds",
        table,
        "--confound-strategy",
        "none",
        "--fd-threshold",
        0.5,
        "--modulators",
        "a:gain",
    )
    assert_same(z_of(PREFIX, "kindA"), study.z(*flags))
    assert_same(z_of(PREFIX, "kindAxgain1"), study.z(*flags, label="aXGain"))


NAN = np.nan
EVENTS = {
    "onset": [0.0, 1, 2, 3],
    "duration": 1.0,
    "kind": [*"aaba"],
    "x": [1.0, -3, NAN, 5],
    "y": [2, 2, 0, 1],
}


@pytest.mark.parametrize(
    ("step", "column", "expected"),
    [
        (
            {"Name": "Add", "Input": "onset", "Value": 2, "Query": "kind == a"},
            "onset",
            [2, 3, 2, 5],
        ),
        (
            {"Name": "Add", "Input": "y", "Value": 2, "Query": ["kind == a"], "Output": "o"},
            "o",
            [4, 4, 0, 3],
        ),
        ({"Name": "Power", "Input": "y", "Value": "2", "Output": "o"}, "o", [4, 4, 0, 1]),
        ({"Name": "Filter", "Input": "y", "Query": "x >= 1"}, "y", [2, NAN, NAN, 1]),
        ({"Name": "Filter", "Input": "y", "Query": "kind ~= ^a.*"}, "y", [NAN, NAN, 0, NAN]),
        ({"Name": "And", "Input": ["x", "y"], "Output": "o"}, "o", [1, 1, 0, 1]),
        ({"Name": "Not", "Input": "y", "Output": "o"}, "o", [0, 0, 1, 0]),
        (
            {"Name": "Concatenate", "Input": ["kind", "y"], "Output": "o"},
            "o",
            ["a_2", "a_2", "b_0", "a_1"],
        ),
        ({"Name": "Constant", "Value": 3, "Output": "o"}, "o", [3] * 4),
        ({"Name": "Rename", "Input": "y", "Output": "o"}, "o", [2, 2, 0, 1]),
        ({"Name": "Factor", "Input": "kind"}, "kind_2", [0, 0, 1, 0]),
        ({"Name": "Split", "Input": "y", "By": "kind"}, "y_BY_kind_a", [2, 2, NAN, 1]),
        ({"Name": "LabelIdenticalRows", "Input": "kind"}, "kind_label", [1, 2, 1, 1]),
        ({"Name": "MergeIdenticalRows", "Input": "kind"}, "duration", [2, 1, 1]),
        ({"Name": "Scale", "Input": "x", "ReplaceNa": "after"}, "x", [0, -1, 0, 1]),
        (
            {"Name": "Sum", "Input": ["x", "y"], "Weights": [1, 2], "Output": "o"},
            "o",
            [5, 1, NAN, 7],
        ),
        ({"Name": "Mean", "Input": "x", "OmitNan": True}, "x_mean", [1] * 4),
        ({"Name": "Threshold", "Input": "x", "Threshold": 2, "Signed": False}, "x", [0, -3, 0, 5]),
        (
            {
                "Name": "Replace",
                "Input": "kind",
                "Replace": {"key": "b", "value": 9},
                "Attribute": "duration",
            },
            "duration",
            [1, 1, 9, 1],
        ),
        (
            {
                "Name": "Assign",
                "Input": "y",
                "Target": "kind",
                "TargetAttr": "duration",
                "Output": "o",
            },
            "duration",
            [1] * 4 + [2, 2, 0, 1],
        ),
    ],
)
def test_bids_matlabs_instructions(step, column, expected):
    (table,) = transform_tables([pd.DataFrame(EVENTS)], [step], "events", [])
    np.testing.assert_equal(table[column].tolist(), expected)


def test_bids_matlab_anchors_its_patterns_loosely():
    events = pd.DataFrame({"kind": ["go", "gone", "nostop", "nogo"], "x": [1, 1, 1, 0]})
    either = {"Name": "Filter", "Input": "x", "Query": "kind == go|stop", "Output": "y"}
    replace = {"Name": "Replace", "Input": "kind", "Replace": {"key": "go", "value": "a"}}
    gaps = {"Name": "Filter", "Input": "kind", "Query": "x > 0"}
    (table,) = transform_tables([events], [either, replace], "events", [])
    assert table["y"].notna().tolist() == [True, True, True, False]
    assert table["kind"].tolist() == ["a", "gone", "nostop", "nogo"]
    (table,) = transform_tables([events], [gaps, replace], "events", [])
    assert table["kind"][:3].tolist() == ["a", "a", "nostop"]


def test_bidspms_text_patterns_and_subject_nodes(dataset):
    """The trials of b have a response of n/a, and the model's Filter leaves them out."""
    studies = [dataset.add(f"sub-01_task-x_run-{number}") for number in (1, 2)]
    for path in dataset.raw.glob("sub-01/func/*events.tsv"):
        events = read_tsv(path)
        answers = np.where(events.trial_type == "a", "left", None)
        write_tsv(path, events.assign(trial_type="go", response=answers))
    step = {"Name": "Filter", "Input": "trial_type", "Query": "response~=n/a", "Output": "ok"}
    run_node = plain(["ok.go?"], Contrasts=[contrast("a", ["ok.go"], [1])])
    run_node["Transformations"] = {"Transformer": "bidspm", "Instructions": [step]}
    subject = node("Subject", "subject", ["subject", "contrast"], [1], "glm")
    succeed(*dataset.command(*model(run_node, subject)))
    studies[0].bold += studies[1].bold
    studies[0].events += studies[1].events
    expected = studies[0].z("--ignore-conditions", "b", "--run-weights", "precision")
    assert_same(z_of(f"{PREFIX}_node-subject"), expected, 0.02)


def test_a_warning_that_holds_for_many_runs_is_printed_once(dataset):
    for name in (f"sub-0{subject}_task-x_run-{number}" for subject in "123" for number in "12"):
        events = read_tsv(dataset.add(name).events[0])
        write_tsv(dataset.raw / "task-x_events.tsv", events)
        write_tsv(
            dataset.path(dataset.raw, f"{name}_events.tsv"),
            events.rename(columns={"trial_type": "name"}),
        )
    said = succeed(*dataset.command("--confound-strategy", "none")).err.splitlines()
    assert len(said) == 2 and all("holds for 5 more" in line for line in said)
    assert "The inherited task-x_events.tsv has one" in said[0]
    assert (
        "sub-03_task-x_run-2"
        in Path("results/sub-03/sub-03_task-x_space-MNI305_summary.json").read_text()
    )
