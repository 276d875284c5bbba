"""Group results that a reviewer would question, and the designs that they need."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.groups import GROUPS, least_squares, slower_trials, unequal_groups
from nipype_dmopt import LowRankGLM
from nipype_dmopt.inference.design import variance_groups
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.simulate import write_events
from tests.cli.test_model_graph import A, B, contrast, factor, first, group_map, model, node
from tests.datasets import z_of
from tests.helpers import (
    SHAPE,
    Study,
    assert_refused,
    assert_same,
    read_json,
    read_tsv,
    run,
    statmap,
    succeed,
    write_bold,
    write_tsv,
)

SPACE = "task-x_space-MNI305"


def people(dataset, count, **columns):
    for number in range(1, count + 1):
        dataset.add(f"sub-{number:02}_task-x")
    labels = [f"sub-{number:02}" for number in range(1, count + 1)]
    write_tsv(dataset.raw / "participants.tsv", {"participant_id": labels, **columns})
    return labels


def both_levels(dataset, *flags):
    succeed(*dataset.command(*flags))
    return succeed("bids", dataset.raw, "results", "group", "--no-report", *flags).err


def effects_of(labels):
    return np.array([z_of(f"{label}_{SPACE}", stat="effect").ravel() for label in labels])


def with_both(*more):
    named = [contrast("a", [A], [1]), contrast("b", [B], [1])]
    return first() | {"Contrasts": [*named, *more]}


def test_two_groups_get_welchs_t(dataset):
    labels = people(dataset, 7, group=list("ccccppp"))
    names = ["group.c", "group.p"]
    tests = [contrast("d", names, [1, -1])]
    groups = node("Dataset", "g", ["contrast"], names, steps=[factor("group")], Contrasts=tests)
    assert "centred" not in both_levels(dataset, *model(first(), groups))
    welch = stats.ttest_ind(
        *np.split(effects_of(labels), [4]), equal_var=False, alternative="greater"
    )
    dof = np.minimum(welch.df, stats.hmean(welch.df))
    p = stats.t.sf(welch.statistic, dof)
    for stat, expected in (("t", welch.statistic), ("p", p), ("dof", dof)):
        assert_same(group_map("*aD", stat), expected)


def test_three_groups_get_welchs_analysis_of_variance():
    """Against the formula of Welch (1951), written out."""
    sizes, rng = np.array([9, 5, 4]), np.random.default_rng(0)
    groups = [rng.normal(k, k + 1, size) for k, size in enumerate(sizes)]
    weights = sizes / np.array([sample.var(ddof=1) for sample in groups])
    means = np.array([sample.mean() for sample in groups])
    spread = np.sum((1 - weights / weights.sum()) ** 2 / (sizes - 1))
    f = weights @ (means - np.average(means, weights=weights)) ** 2 / 2 / (1 + spread / 4)
    matrix = np.column_stack([np.ones(18), np.repeat(np.eye(3)[:, 1:], sizes, axis=0)])
    rows = np.eye(3)[1:]
    maps = least_squares(
        np.concatenate(groups)[:, None], matrix, rows, "F", variance_groups(matrix, rows)
    ).maps
    assert (maps["F"][0], maps["p"][0]) == pytest.approx((f, stats.f.sf(f, 2, 8 / 3 / spread)))


@pytest.mark.parametrize(("case", "covariates"), list(product(GROUPS, (0, 2))))
def test_unequal_groups_keep_their_false_positive_rate(case, covariates):
    assert 3 < unequal_groups(case, covariates)[0] <= 7


@pytest.mark.parametrize("through_sessions", [False, True])
def test_a_late_contrast_equals_the_one_defined_at_the_run(dataset, through_sessions):
    for session, number in ("11", "12", "21"):
        dataset.add(f"sub-01_ses-{session}_task-x_run-{number}")
    weights = {"mean": [0.5, 0.5], "diff": [1, -1], "any": [[1, 0], [0, 1]]}
    early = [contrast(n, [A, B], w, "F" if n == "any" else "t") for n, w in weights.items()]
    late = [contrast(n, ["a", "b"], w, "F" if n == "any" else "t") for n, w in weights.items()]
    between = [node("Session", "s", ["subject", "session", "contrast"], [1], "meta")]
    subject = node("Subject", "late", ["subject"], ["a", "b"], "meta", Contrasts=late)
    succeed(
        *dataset.command(
            *model(with_both(), *between * through_sessions, subject), "--sessions", "pooled"
        )
    )
    succeed(*dataset.command(*model(with_both(*early)), "--run-weights", "precision", out="early"))
    for name in weights:
        assert_same(
            z_of(f"sub-01_{SPACE}_node-late", name), z_of(f"sub-01_{SPACE}", name, out="early")
        )


def test_a_late_change_between_sessions_has_the_runs_covariances(dataset):
    for session in "12":
        dataset.add(f"sub-01_ses-{session}_task-x")
    steps = [
        factor("session"),
        *(
            {"Name": "Product", "Input": [c, f"session.{s}"], "Output": c + s}
            for c, s in product("ab", "12")
        ),
    ]
    cells = ["a1", "b1", "a2", "b2"]
    change = [contrast("change", cells, [1, -1, -1, 1])]
    subject = node("Subject", "late", ["subject"], cells, "meta", steps=steps, Contrasts=change)
    succeed(*dataset.command(*model(with_both(), subject)))
    succeed(*dataset.command(*model(with_both(contrast("d", [A, B], [1, -1]))), out="early"))
    for stat, sign in (("effect", -1), ("variance", 1)):
        one, two = (z_of(f"sub-01_ses-{s}_{SPACE}", "d", stat, "early") for s in "12")
        assert_same(z_of(f"sub-01_{SPACE}_node-late", "change", stat), one + sign * two)


def test_a_late_contrast_across_subjects_is_a_paired_test(dataset):
    labels, tests = people(dataset, 5), [contrast("d", ["a", "b"], [1, -1])]
    said = both_levels(
        dataset, *model(with_both(), node("Dataset", "p", [], ["a", "b"], Contrasts=tests))
    )
    a, b = ([z_of(f"{label}_{SPACE}", name, "effect").ravel() for label in labels] for name in "ab")
    assert_same(group_map("*contrast-d"), stats.ttest_rel(a, b).statistic)
    assert "independent" not in said


def test_response_times_are_modelled_or_named_once():
    false, said = slower_trials()
    assert false > 0.3 and sum("response_time" in note for note in said) == 1
    left, said = slower_trials("--response-time", "response_time")
    assert abs(left) < 0.15 and not any("not modelled" in note for note in said)
    assert not any("response_time" in note for note in slower_trials(slower=0)[1])


def test_bad_response_times_are_refused(study):
    study.refuses("no column 'rt'", flags=["--response-time", "rt"])
    write_tsv(study.events[0], read_tsv(study.events[0]).assign(rt=800))
    study.refuses("milliseconds", flags=["--response-time", "rt"])


def test_a_subject_who_lacks_the_first_contrast_gives_no_other_map():
    study = Study(4, names="abc")
    write_events(study.events[1], study.conditions[1][:2])
    files = {"bold_files": study.bold, "events_files": study.events, "contrasts": ["c", "a"]}
    outputs = LowRankGLM(**files, conditions=["a", "b"], selection="fixed").run().outputs
    assert (outputs.contrast_name, outputs.effect_subjects) == ("c", ["01", "03", "04"])
    assert [Path(path).name[:11] for path in outputs.effect_maps] == ["contrast-c_"] * 3


@pytest.mark.parametrize(
    ("x", "centre", "words"),
    [
        ([1, "age"], False, "where 'age' is 0"),
        ([1, "age"], True, None),
        (["age"], False, "fit a mean"),
    ],
)
def test_slips_in_a_group_design_are_named(dataset, x, centre, words):
    people(dataset, 4, age=[21, 60, 35, 48])
    steps = [{"Name": "Scale", "Input": ["age"], "Demean": True, "Rescale": False}] * centre
    said = both_levels(dataset, *model(first(), node("Dataset", "g", ["contrast"], x, steps=steps)))
    assert words in said if words else "Model node" not in said


@pytest.mark.parametrize("how", ["plain", "model", "compare"])
def test_subjects_in_their_own_spaces_are_refused(dataset, how):
    for number in range(1, 7):
        dataset.add(f"sub-0{number}_task-x", space="_space-T1w")
    flags = model(first(), node("Dataset", "g", ["contrast"], [1])) if how == "model" else ()
    if how == "compare":
        flags = "--compare", "a", "b"
    else:
        succeed(*dataset.command(*flags))
    refused = run(*dataset.command(*flags, level="group"))
    assert refused.code and "needs a standard space" in refused.err


def one_condition_a_run(study):
    for seed, (bold, events, (name, size)) in enumerate(
        zip(study.bold, study.events, (("a", 4.0), ("b", 1.0), ("a", 4.0)), strict=False)
    ):
        conditions = event_design(rng := np.random.default_rng(seed), 200, name)
        write_bold(bold, simulate_run(rng, conditions, 2.0, 100, np.full((1, 120), size)), SHAPE)
        write_events(events, conditions)


def test_a_contrast_between_conditions_of_different_runs():
    one_condition_a_run(study := Study(3))
    assert "between runs" in study.fit("--contrast", "d=a-b", "a", "b", "any=a;b", report=True)
    assert "could not be" not in Path("out/report.html").read_text()
    for stat, sign in (("effect", -1), ("variance", 1)):
        assert_same(
            statmap("out", "d", stat), statmap("out", "a", stat) + sign * statmap("out", "b", stat)
        )
    assert statmap("out", "d", "effect").mean() == pytest.approx(3, abs=0.3)
    assert_same(
        2 * statmap("out", "any", "F"),
        statmap("out", "a", "t") ** 2 + statmap("out", "b", "t") ** 2,
        0.02,
    )


def test_a_models_group_node_gets_a_contrast_between_runs(dataset):
    for subject, number in product("123", "12"):
        dataset.add(f"sub-0{subject}_task-x_run-{number}", names="ab"[int(number) - 1])
    runs = first() | {"Contrasts": [contrast("a", [A, B], [1, -1])]}
    both_levels(dataset, *model(runs, node("Dataset", "g", ["contrast"], [1])))
    expected = stats.ttest_1samp(effects_of(["sub-01", "sub-02", "sub-03"]), 0).statistic
    assert_same(group_map("*contrast-a"), expected)


@pytest.mark.parametrize("how", ["--exclude-run sub-01_run-02", "--keep-scans Usable=yes", "model"])
def test_one_run_of_one_subject_is_left_out_and_listed(dataset, how):
    for subject in "12":
        names = [f"sub-0{subject}_task-x_run-{number}" for number in "12"]
        for name in names:
            dataset.add(name)
        table = {"filename": [f"func/{name}_bold.nii.gz" for name in names]}
        usable = ["yes", "no" if subject == "1" else "yes"]
        write_tsv(
            dataset.raw / f"sub-0{subject}/sub-0{subject}_scans.tsv", table | {"usable": usable}
        )
    edge = {"Source": "run", "Destination": "s", "Filter": {"usable": ["yes"]}}
    subject = node("Subject", "s", ["subject", "contrast"], [1], "meta")
    flags = model(first(), subject, Edges=[edge]) if how == "model" else how.split()
    assert "Left out sub-01_task-x_run-2" in succeed(*dataset.command(*flags)).err
    assert_same(z_of(f"sub-01_{SPACE}"), z_of("sub-01_task-x_run-1_space-MNI305"))
    assert len(read_json(f"results/sub-02/sub-02_{SPACE}_summary.json")["inputs"]) == 2
    succeed("bids", dataset.raw, "results", "group")
    assert "Runs that were left out" in Path(f"results/group/{SPACE}_study.html").read_text()
    assert read_tsv(f"results/group/{SPACE}_study.tsv").left_out.notna().tolist() == [True, False]


def test_an_exclusion_that_matches_nothing_is_refused(dataset):
    dataset.add("sub-01_task-x_run-1")
    assert_refused(run(*dataset.command("--exclude-run", "sub-01_run-3")), "matches no", code=18)
    assert_refused(run(*dataset.command("--exclude-run", "run-1")), "sub-01_run-2", code=2)
    assert_refused(run(*dataset.command("--keep-scans", "good=1")), "No scans.tsv", code=18)


@pytest.mark.parametrize("usable", [0, 6, 8])
def test_a_run_that_censoring_leaves_unusable_is_skipped(dataset, usable):
    study, tables = Study(0), []
    for number in (1, 2, 3):
        added_run = dataset.add(name := f"sub-01_task-x_run-{number}")
        study.bold, study.events = study.bold + added_run.bold, study.events + added_run.events
        moved = {"framewise_displacement": 1.0 * (np.arange(100) >= usable) * (number == 2)}
        tables.append(
            write_tsv(dataset.path(dataset.derived, f"{name}_desc-confounds_timeseries.tsv"), moved)
        )
    flags = "--fd-threshold", 0.5, "--confound-strategy", "none"
    assert "Left out sub-01_task-x_run-2" in succeed(*dataset.command(*flags)).err
    runs = [z_of(f"sub-01_task-x_run-{number}_space-MNI305", stat="effect") for number in (1, 3)]
    assert_same(z_of(f"sub-01_{SPACE}", stat="effect"), np.mean(runs, axis=0))
    assert "Left out" in str(read_json(f"results/sub-01/sub-01_{SPACE}_summary.json")["warnings"])
    assert "Left out bold1" in study.fit("--confounds", *tables, *flags)
    assert_same(statmap("out", "a", "effect"), np.mean(runs, axis=0))


@pytest.mark.parametrize("where", ["phenotype/mood.tsv", "sessions.tsv", "own"])
def test_covariates_come_from_phenotype_and_sessions_files(dataset, where):
    labels, scores = people(dataset, 4), [3, 12, 7, 5]
    table = pd.DataFrame({"participant_id": labels, "session_id": "ses-1", "score": scores})
    (dataset.raw / "phenotype").mkdir()
    (dataset.raw / "phenotype/unused.tsv").write_text("not a table")
    if where == "own":
        for label, sessions in table.groupby("participant_id"):
            write_tsv(dataset.raw / f"{label}/{label}_sessions.tsv", sessions.iloc[:, 1:])
    else:
        write_tsv(dataset.raw / where, table[::-1])
    slope = node(
        "Dataset", "g", ["contrast"], [1, "score"], Contrasts=[contrast("s", ["score"], [1])]
    )
    other = model(first(), node("Dataset", "g", ["contrast"], [1, "iq"]))
    assert "unused.tsv" in run(*dataset.command(*other)).err
    both_levels(dataset, *model(first(), slope))
    assert_same(group_map("*aS", "effect"), np.polyfit(scores, effects_of(labels), 1)[0])
