"""BIDS Stats Models."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from nipype_dmopt.steps.simulate import write_events
from tests.datasets import z_of
from tests.helpers import (
    Study,
    assert_refused,
    assert_same,
    load,
    read_tsv,
    run,
    succeed,
    write_tsv,
)

MODELS = {  # task, events columns for a and for b, and a contrast that is a − b
    "fitlins/ds000003_model-001": (
        "rhymejudgment",
        {"trial_type": ("word", "pseudoword")},
        "wordGtPseudo",
    ),
    "fitlins/ds000030_model-001": (
        "bart",
        {"trial_type": ("BALOON", "BALOON"), "action": ("ACCEPT", "EXPLODE")},
        "acceptVsExplode",
    ),
    "fitlins/ds000114_model-001": (
        "fingerfootlips",
        {"trial_type": ("Finger", "Foot", "Lips")},
        "fingerVsOthers",
    ),
    "fitlins/ds000117_model-001": (
        "facerecognition",
        {"stim_type": ("FAMOUS", "SCRAMBLED")},
        "faceVsScram",
    ),
    "stats-models/examples_model-example": (
        "stroop",
        {"incongruent": (1, 0), "congruent": (0, 1)},
        "incongruentVsCongruent",
    ),
    "stats-models/examples_model-walkthrough": (
        "simon",
        {"incongruent": (1, 0), "congruent": (0, 1)},
        "IvC",
    ),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_the_real_stats_models(data, dataset, model):
    task, columns, label = MODELS[model]
    for subject, session in product("123", ("test", "retest") if "114" in model else [None]):
        _add_run(dataset, f"sub-0{subject}{f'_ses-{session}' * bool(session)}_task-{task}", columns)
    flags = "--model", data / f"models/{model}_smdl.json", "--method", "optimized"
    said = succeed(*dataset.command(*flags)).err
    effect = z_of(
        f"sub-01{'_ses-test' * ('114' in model)}_task-{task}_space-MNI305", label, "effect"
    )
    if model.startswith("fitlins"):
        assert effect[:3].mean() == pytest.approx(6, abs=0.5)
    else:
        assert "does not convolve 'incongruent'" in said and effect.any()
    succeed(*dataset.command(*flags, level="group"))

    def effects(name, session=""):
        return np.array(
            [z_of(f"sub-0{n}{session}_task-{task}_space-MNI305", name, "effect") for n in "123"]
        )

    if "114" in model:
        tested, label = effects(label, "_ses-test") - effects(label, "_ses-retest"), "sessionDiff"
    else:
        tested = effects(label)
    group = f"results/group/task-{task}_space-MNI305_"
    assert_same(
        load(f"{group}contrast-{label}_stat-t_statmap.nii.gz"),
        stats.ttest_1samp(tested, 0).statistic,
    )
    if "ds000003" in model:
        pair = np.array([effects(name) for name in ("trialTypeWord", "trialTypePseudoword")])
        expected = (
            3 * np.mean(pair.mean(axis=1) ** 2, axis=0) / pair.var(axis=1, ddof=1).mean(axis=0)
        )
        assert_same(load(f"{group}node-FTest_contrast-anyWords_stat-F_statmap.nii.gz"), expected)


def _add_run(dataset, name, columns):
    names = "abc"[: len(next(iter(columns.values())))]
    study = dataset.add(name, names=names, size=3, volumes=200)
    table = read_tsv(study.events[0])
    levels = {
        column: table.trial_type.map(dict(zip(names, values, strict=True)))
        for column, values in columns.items()
    }
    write_tsv(
        dataset.path(dataset.raw, f"{name}_events.tsv"),
        table[["onset", "duration"]].assign(**levels),
    )
    confounds = [f"{k}_{a}" for k in ("trans", "rot") for a in "xyz"] + [
        f"a_comp_cor_0{i}" for i in range(6)
    ]
    confounds += ["framewise_displacement", "nuissance1", "nuissance2"]
    values = np.random.default_rng(0).normal(size=(len(confounds), 200))
    write_tsv(
        dataset.path(dataset.derived, f"{name}_desc-confounds_timeseries.tsv"),
        dict(zip(confounds, values, strict=True)),
    )


def model_file(instructions, x, *nodes):
    mean = {"Model": {"X": [1], "Type": "meta"}, "DummyContrasts": {"Test": "t"}}
    first = {
        "Level": "Run",
        "Name": "run",
        "GroupBy": ["run", "subject"],
        "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": instructions},
        "Model": {
            "X": x,
            "Type": "glm",
            "Options": {"HighPassFilterCutoffHz": 0.01, "LowPassFilterCutoffHz": 0.2},
        },
        "Contrasts": [
            {"Name": "mean", "ConditionList": x[:2], "Weights": ["1/2", "1/2"], "Test": "t"}
        ],
    }
    later = [
        {"Level": level, "Name": level, "GroupBy": [level.lower(), "contrast"], **mean}
        for level in nodes
    ]
    Path("model.json").write_text(
        json.dumps({"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": [first, *later]})
    )
    return "--model", "model.json"


STEPS = [
    {"Name": "Factor", "Input": ["trial_type"]},
    {"Name": "Rename", "Input": ["trial_type.a", "trial_type.b"], "Output": ["A", "B"]},
    {"Name": "Convolve", "Input": ["A", "B"]},
]


def test_a_models_run_session_and_subject_nodes_equal_fit(dataset):
    studies = [
        dataset.add(f"sub-01_ses-{session}_task-x_run-{number}")
        for session, number in ("11", "12", "21")
    ]
    said = succeed(*dataset.command(*model_file(STEPS, ["A", "B", 1], "Session", "Subject"))).err
    assert "LowPassFilterCutoffHz' is not applied" in said
    joined = Study(0)
    for study, prefix in zip(studies, (None, "sub-01_ses-1_task-x", "sub-01_task-x"), strict=True):
        joined.bold, joined.events = joined.bold + study.bold, joined.events + study.events
        if prefix:
            assert_same(
                z_of(f"{prefix}_space-MNI305", "mean"),
                joined.z(
                    "--high-pass",
                    100,
                    "--run-weights",
                    "precision",
                    "--contrast",
                    "m=(a+b)/2",
                    label="m",
                ),
            )


def test_a_model_can_scale_a_confound(dataset):
    dataset.add("sub-01_task-x")
    csf = np.random.default_rng(0).normal(500, 9, 100)
    write_tsv(
        dataset.path(dataset.derived, "sub-01_task-x_desc-confounds_timeseries.tsv"), {"csf": csf}
    )
    succeed(
        *dataset.command(
            *model_file([{"Name": "Scale", "Input": ["csf"]}, *STEPS], ["A", "B", "csf"])
        )
    )
    assert_same(
        read_tsv("results/sub-01/sub-01_task-x_space-MNI305_design.tsv").csf,
        stats.zscore(csf, ddof=1),
    )


def test_bad_models(dataset):
    study = dataset.add("sub-01_task-x")
    for steps, x, cause in (
        ([*STEPS, {"Name": "Scale", "Input": ["A"]}], ["A", "B"], "'Scale' cannot be run"),
        ([{"Name": "Magic", "Input": ["trial_type"]}], ["A", "B"], "'Magic' failed"),
        (STEPS, ["A", "B", "csf"], "needs 'csf'"),
        (STEPS, ["A", None], "not a valid BIDS Stats Model"),
    ):
        assert_refused(run(*dataset.command(*model_file(steps, x))), cause)
    write_events(
        dataset.path(dataset.raw, "sub-01_task-x_run-1_events.tsv"), study.conditions[0][:1]
    )
    dataset.add("sub-01_task-x_run-1", events=False)
    steps = [STEPS[0], {"Name": "Convolve", "Input": ["trial_type.a", "trial_type.b"]}]
    assert (
        "no events of 'trial_type.b'"
        in succeed(*dataset.command(*model_file(steps, ["trial_type.a", "trial_type.b"]))).err
    )
