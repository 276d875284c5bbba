"""A Stats Model's whole graph, against pybids' designs and plain least squares."""

import json
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from tests.datasets import z_of
from tests.helpers import assert_refused, assert_same, load, read_tsv, run, succeed, write_tsv

A, B = "trial_type.a", "trial_type.b"
AGES, SEXES = [21, 34, 28, 45, 39, 25], list("FMFMMF")


def node(level, name, group_by, x, kind="glm", steps=(), **more):
    fields = {"Level": level, "Name": name, "GroupBy": group_by, "Model": {"Type": kind, "X": x}}
    fields["Transformations"] = {"Transformer": "pybids-transforms-v1", "Instructions": list(steps)}
    return fields | (more or {"DummyContrasts": {"Test": "t"}})


def contrast(name, terms, weights, test="t"):
    return {"Name": name, "ConditionList": terms, "Weights": weights, "Test": test}


def factor(name):
    return {"Name": "Factor", "Input": [name]}


def first(steps=None, x=(A, B)):
    steps = [*(steps or [factor("trial_type")]), {"Name": "Convolve", "Input": list(x)}]
    return node(
        "Run",
        "run",
        ["run", "subject"],
        [*x, 1],
        steps=steps,
        Contrasts=[contrast("a", [x[0]], [1])],
    )


def model(*nodes, **more):
    Path("model.json").write_text(
        json.dumps({"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": nodes, **more})
    )
    return "--model", "model.json"


def group_map(name, stat="t"):
    (path,) = Path("results/group").glob(f"{name}_stat-{stat}_statmap.nii.gz")
    return load(path).ravel()


def plain_t(effects, matrix, weights):
    beta, squares = np.linalg.lstsq(matrix, effects)[:2]
    spread = weights @ np.linalg.inv(matrix.T @ matrix) @ weights
    return weights @ beta / np.sqrt(squares / (len(matrix) - matrix.shape[1]) * spread)


def test_groups_covariates_sessions_filters_and_meta(dataset):
    for subject, session in product(range(1, 7), ("pre", "post")):
        dataset.add(f"sub-0{subject}_ses-{session}_task-x")
        table = {"session_id": ["ses-pre", "ses-post"], "dose": [0, 1]}
        write_tsv(dataset.raw / f"sub-0{subject}/sub-0{subject}_sessions.tsv", table)
    people = {"participant_id": [f"sub-0{n}" for n in range(1, 7)], "age": AGES, "sex": SEXES}
    write_tsv(dataset.raw / "participants.tsv", people | {"score": [np.nan, 1, 5, 2, 8, 3]})
    sexes = ["sex.F", "sex.M"]
    tests = [contrast("FvM", sexes, [1, -1]), contrast("age", ["age"], [1])]
    formula = node(
        "Dataset",
        "paired",
        ["contrast"],
        ["dose", "subject"],
        Contrasts=[contrast("d", ["dose"], [1])],
    )
    formula["Model"]["Formula"] = "1 + dose + C(subject)"
    nodes = [
        node("Subject", "mean", ["subject", "contrast"], [1], "meta"),
        node(
            "Subject",
            "change",
            ["subject", "contrast"],
            [1, "dose"],
            "meta",
            Contrasts=[contrast("dose", ["dose"], [1], "pass")],
        ),
        node(
            "Dataset",
            "groups",
            ["contrast"],
            [*sexes, "age"],
            steps=[factor("sex")],
            Contrasts=tests,
        ),
        node("Dataset", "sessions", ["contrast", "session"], ["intercept"]),
        node("Dataset", "changed", ["contrast"], [1]),
        node("Dataset", "each", ["contrast", "sex"], [1]),
        node("Dataset", "fixed", ["contrast"], [1], "meta"),
        node("Dataset", "scored", ["contrast"], [1, "score"]),
        formula,
    ]
    sources = ["run", "run", "mean", "run", "change", "mean", "run", "mean", "run"]
    edges = [{"Source": s, "Destination": n["Name"]} for s, n in zip(sources, nodes, strict=True)]
    edges[6]["Filter"] = {"session": ["pre"], "sex": ["F"]}
    flags = model(first(), *nodes, Edges=edges)
    succeed(*dataset.command(*flags))
    said = succeed(
        "bids", dataset.raw, "results", "group", *flags, "--group-variances", "equal"
    ).err
    assert "sub-01, who has no 'score'" in said and "these subjects alone" in said
    assert "independent" not in said

    def maps(session, stat="effect"):
        return np.array(
            [z_of(f"sub-0{n}{session}_task-x_space-MNI305", stat=stat).ravel() for n in range(1, 7)]
        )

    mean, pre, post, women = maps(""), maps("_ses-pre"), maps("_ses-post"), np.array(SEXES) == "F"
    design = np.column_stack([women, ~women, AGES])
    assert_same(group_map("*aFvM"), plain_t(mean, design, np.array([1, -1, 0])))
    assert_same(group_map("*aAge"), plain_t(mean, design, np.array([0, 0, 1])))
    assert_same(group_map("ses-pre_*contrast-a"), stats.ttest_1samp(pre, 0).statistic)
    for name in ("*changed_contrast-aDose", "*paired_contrast-aD"):
        assert_same(group_map(name), stats.ttest_rel(post, pre).statistic, 1e-3)
    assert_same(group_map("*bysex-M_*contrast-a"), stats.ttest_1samp(mean[~women], 0).statistic)
    precision = 1 / maps("_ses-pre", "variance")[women]
    assert_same(
        group_map("*fixed_contrast-a"), (pre[women] * precision).sum(0) / precision.sum(0) ** 0.5
    )
    scores = np.column_stack([np.ones(5), [1, 5, 2, 8, 3]])
    assert_same(group_map("*aScore"), plain_t(mean[1:], scores, np.array([0, 1])))
    assert_same(
        z_of("sub-02_task-x_space-MNI305_node-change", "aDose", "effect").ravel(), (post - pre)[1]
    )
    succeed(
        *dataset.command(
            *model(first(), nodes[4], Input={"subject": ["01", "02", "03"]}), level="group"
        )
    )
    assert_same(
        group_map("task-x_space-MNI305_contrast-a"), stats.ttest_1samp(mean[:3], 0).statistic
    )


@pytest.mark.parametrize(
    ("higher", "cause"),
    [
        (node("Dataset", "g", ["contrast"], [1, "height"]), "needs 'height'"),
        (node("Dataset", "g", ["contrast", "site"], [1]), "groups by 'site'"),
        (
            node("Dataset", "g", ["contrast"], [1], Contrasts=[contrast("c", ["age"], [1])]),
            "needs 'age'",
        ),
        (node("Dataset", "g", ["contrast"], ["subject", "nothing"]), "needs 'nothing'"),
        (node("Dataset", "run", ["contrast"], [1]), "two nodes of one name"),
        (
            node("Dataset", "g", [], [1])
            | {"Model": {"Type": "glm", "X": [1], "Formula": "open('x')"}},
            "may hold only",
        ),
    ],
)
def test_what_cannot_run_is_refused_before_any_work(dataset, higher, cause):
    dataset.add("sub-01_task-x")
    assert_refused(run(*dataset.command(*model(first(), higher))), cause)
    assert not Path("results").exists()


def test_slips_in_the_variables_that_a_model_uses_are_named(dataset):
    for subject in range(1, 6):
        dataset.add(f"sub-0{subject}_task-x")
    people = {
        "participant_id": [f"sub-0{n}" for n in range(1, 6)],
        "arm": ["drug", "Drug", "drug", "placebo", "placebo"],
        "site": [1, 2, "?", 3, 1],
        "hand": ["L", "l", "R", "R", "R"],
    }
    write_tsv(dataset.raw / "participants.tsv", people)
    steps = [factor("arm"), factor("site")]
    groups = node("Dataset", "groups", ["contrast"], ["arm.drug", "arm.placebo"], steps=steps)
    flags = model(first(), groups)
    succeed(*dataset.command(*flags))
    said = succeed("bids", dataset.raw, "results", "group", "--no-report", *flags).err
    assert "'drug' and 'Drug' of 'arm'" in said and "'site' is taken as text" in said
    assert "'hand'" not in said


def test_typed_columns_give_pybids_design(dataset):
    from bids import BIDSLayout
    from bids.modeling import BIDSStatsModelsGraph

    study = dataset.add("sub-01_task-x_run-1")
    table = read_tsv(study.events[0])
    table = table.assign(level=1 + (table.trial_type == "b"), correct=table.index % 3 > 0, one=1)
    write_tsv(dataset.path(dataset.raw, "sub-01_task-x_run-1_events.tsv"), table)
    nib.save(nib.load(study.bold[0]), dataset.path(dataset.raw, "sub-01_task-x_run-1_bold.nii.gz"))
    (dataset.raw / "task-x_bold.json").write_text('{"RepetitionTime": 2}')
    keep = {"Name": "Filter", "Input": ["one"], "By": ["correct"], "Query": "correct != False"}
    flags = model(first([factor("level"), keep], ["level.1", "one"]))
    succeed(*dataset.command(*flags, "--slice-time-ref", 0))
    graph = BIDSStatsModelsGraph(BIDSLayout(dataset.raw, validate=False), "model.json")
    graph.load_collections()
    fine = graph.root_node.run(sampling_rate=10)[0].X  # its resampling to the TR stretches time
    theirs, ours = fine[::20], read_tsv(next(Path("results").rglob("*design.tsv")))
    assert min(np.corrcoef(ours[name], theirs[name])[0, 1] for name in ("level.1", "one")) > 0.99


def test_the_models_hrf(dataset):
    dataset.add("sub-01_task-x")
    run_node = node("Run", "run", ["run", "subject"], [A, B, 1], steps=[factor("trial_type")])

    def command(name, **parameters):
        run_node["Model"]["HRF"] = {"Variables": [A, B], "Model": name, "Parameters": parameters}
        return ["bids", dataset.raw, "results", "participant", "--no-report", *model(run_node)]

    def columns():
        return [name for name in read_tsv(next(Path("results").rglob("*design.tsv"))) if A in name]

    succeed(*command("fir", fir_delays=[0, 1, 2]))
    assert columns() == [f"{A}_delay_{k}" for k in range(3)]
    succeed(*command("spm + derivative"))
    assert columns() == [A, f"{A}_derivative"]
    assert_refused(run(*command("magic")), "unknown HRF model 'magic'")
    assert_refused(
        run(*command("fir", fir_delays=[0, 1]), "--method", "hybrid"), "--method canonical"
    )
