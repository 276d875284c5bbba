"""The group level of the BIDS app, against SciPy on the subjects' own maps."""

import atexit
import json
import shutil
import tempfile
from contextlib import chdir
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.cli.test_model_graph import contrast, factor, first, node, plain_t
from tests.datasets import Dataset
from tests.helpers import assert_refused, read_json, read_tsv, run, succeed, write_tsv

SUBJECTS, SESSIONS = [f"sub-0{n}" for n in range(1, 8)], ("pre", "post")
AGES, IS_PATIENT = np.array([21.0, 34, 28, 45, 39, 25, 52]), np.arange(7) >= 4
RUN = first() | {"Contrasts": [contrast(name, [f"trial_type.{name}"], [1]) for name in "ab"]}
RUN["Contrasts"].append(contrast("d", ["trial_type.a", "trial_type.b"], [1, -1]))
MEAN = node("Subject", "mean", ["subject", "contrast"], [1], "meta")
CELLS = ["group.control", "group.patient"]


def write_model(*nodes, **more):
    content = {"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": [RUN, *nodes], **more}
    Path("model.json").write_text(json.dumps(content))
    return "--model", "model.json"


@cache
def fitted():
    """Seven subjects with two sessions of twelve regions, whose runs are fitted once for all."""
    atexit.register(shutil.rmtree, folder := Path(tempfile.mkdtemp()), ignore_errors=True)
    with chdir(folder):
        dataset, rng = Dataset(), np.random.default_rng(0)
        (dataset.raw / "task-x_bold.json").write_text('{"RepetitionTime": 2}')
        for subject, session in product(SUBJECTS, SESSIONS):
            name, onsets = f"{subject}_ses-{session}_task-x", np.arange(6, 220, 12.0)
            events = {"onset": onsets, "duration": 4, "trial_type": rng.permutation([*"ab"] * 9)}
            write_tsv(dataset.path(dataset.raw, f"{name}_events.tsv"), events)
            response = np.isin(np.arange(120), [onsets // 2 + 3, onsets // 2 + 4])[:, None]
            series = rng.normal(100, rng.uniform(1, 2), (120, 12)) + response * np.linspace(
                -1.5, 1, 12
            )
            table = {f"region{index}": column for index, column in enumerate(series.T)}
            write_tsv(dataset.path(dataset.derived, f"{name}_seg-x_timeseries.tsv"), table)
        for subject in SUBJECTS:
            doses = {"session_id": ["ses-pre", "ses-post"], "dose": [0, 1]}
            write_tsv(dataset.raw / f"{subject}/{subject}_sessions.tsv", doses)
        people = {"participant_id": SUBJECTS, "age": AGES, "score": [np.nan, 1, 5, 2, 8, 3, 4]}
        people["group"] = np.where(IS_PATIENT, "patient", "control")
        write_tsv(dataset.raw / "participants.tsv", people)
        succeed(*dataset.command(*write_model(MEAN), "--write-covariance"))
    return dataset, folder / "results"


def command(*flags):
    dataset, results = fitted()
    if not Path("results").exists():
        shutil.copytree(results, "results")
    return "bids", dataset.raw, "results", "group", "--no-report", *flags


def group(*nodes, flags=(), **more):
    """Returns the warnings."""
    return succeed(*command(*write_model(*nodes, **more), *flags)).err


@cache
def runs(stat, name="a"):
    """Subjects × sessions × regions."""
    paths = [
        fitted()[1] / f"{s}/{s}_ses-{session}_task-x_seg-x_contrast-{name}_statmap.tsv"
        for s, session in product(SUBJECTS, SESSIONS)
    ]
    return np.array([read_tsv(path)[stat] for path in paths]).reshape(7, 2, 12)


def means(name="a"):
    return np.average(runs("effect", name), 1, 1 / runs("variance", name))


def result(pattern, folder="group"):
    (path,) = Path("results", folder).glob(f"{pattern}_statmap.tsv")
    return read_tsv(path)


def same(ours, theirs):
    assert_allclose(ours, theirs, 1e-4, 1e-5)


def summary(pattern="*"):
    (path,) = Path("results/group").glob(f"{pattern}summary.json")
    return read_json(path)


def assert_one_sample(label, prefix="task-x_seg-x", rate=0.05):
    test = stats.ttest_1samp(means(), 0)
    table, z = result(f"{prefix}_contrast-{label}"), stats.norm.isf(stats.t.sf(test.statistic, 6))
    same(table[["effect", "t", "z"]].T, [means().mean(axis=0), test.statistic, z])
    passes = stats.false_discovery_control(test.pvalue) <= rate
    assert 0 < passes.sum() < 12 and (z[passes] < 0).any()
    (path,) = Path("results/group").glob(f"{prefix}_contrast-{label}_stat-z_desc-fdr_statmap.tsv")
    same(read_tsv(path).iloc[:, -1], z * passes)
    about = summary(f"{prefix}_")
    assert (about["subjects"], about["voxels"], len(about["contrasts"])) == (7, 12, 3)
    entry = about["contrasts"][0]
    assert [entry[key] for key in ("subjects", "dof", "survivors")] == [7, 6, passes.sum()]
    same(entry["fdr_threshold"], np.abs(z[passes]).min())
    sidecar = read_json(str(path).replace("z_desc-fdr", "t").replace(".tsv", ".json"))
    assert (sidecar["dof"], sidecar["statistic"]) == (6, "t") and sidecar["inputs"]


def test_the_mean_without_a_model():
    assert succeed(*command("--fdr", 0.2)).err == ""
    assert_one_sample("a", rate=0.2)


@pytest.mark.parametrize("below", [[MEAN], []], ids=["subjects", "runs"])
def test_the_mean_counts_each_subject_once(below):
    assert group(*below, node("Dataset", "all", ["contrast"], [1])) == ""
    assert_one_sample("a")


@pytest.mark.parametrize("variances", ["unequal", "equal"])
def test_two_groups(variances):
    tests = [contrast("d", CELLS, [1, -1]), contrast("any", CELLS, [[1, 0], [0, 1]], "F")]
    two = node("Dataset", "two", ["contrast"], CELLS, steps=[factor("group")], Contrasts=tests)
    assert group(MEAN, two, flags=["--group-variances", variances]) == ""
    test = stats.ttest_ind(means()[:4], means()[4:], equal_var=variances == "equal")
    table = result("*node-two_contrast-aD")
    dof = np.minimum(test.df, stats.hmean(test.df))
    same(table[["t", "p"]].T, [test.statistic, stats.t.sf(test.statistic, dof)])
    assert ("Welch" in json.dumps(summary())) == (variances == "unequal")
    table, entry = result("*node-two_contrast-aAny"), summary()["contrasts"][1]
    assert entry["survivors"] == np.sum(stats.false_discovery_control(table["p"]) <= 0.05)


def test_covariates_and_missing_values():
    tests = [contrast("slope", ["score"], [1]), contrast("mean", [1], [1])]
    said = group(MEAN, node("Dataset", "s", ["contrast"], [1, "score"], Contrasts=tests))
    matrix = np.column_stack([np.ones(6), [1, 5, 2, 8, 3, 4]])
    same(result("*contrast-aSlope")["t"], plain_t(means()[1:], matrix, np.array([0, 1])))
    assert "leaves out sub-01, who has no 'score'" in said.replace("no score", "no 'score'")
    assert "'a_mean' is the effect where" in said and "a_slope" not in said
    assert summary()["subjects"] == 6
    centre = {"Name": "Scale", "Input": ["age"], "Demean": True, "Rescale": False}
    assert group(MEAN, node("Dataset", "c", ["contrast"], [1, "age"], steps=[centre])) == ""
    assert "cannot fit a mean" in group(MEAN, node("Dataset", "n", ["contrast"], ["age"]))


def test_a_meta_node_is_fixed_effects_and_says_so():
    said = group(node("Dataset", "fixed", ["contrast"], [1], "meta"))
    precision, table = 1 / runs("variance").reshape(14, 12), result("*contrast-a")
    same(table["effect"], np.average(runs("effect").reshape(14, 12), 0, precision))
    same(table["variance"], 1 / precision.sum(axis=0))
    assert "these subjects alone" in said


def test_sessions_are_paired_and_can_be_kept_apart_or_filtered():
    dose = [contrast("dose", ["dose"], [1])]
    nodes = [
        node("Dataset", "paired", ["contrast"], [1, "dose"], Contrasts=dose),
        node("Dataset", "each", ["contrast", "session", "group"], [1]),
        node("Dataset", "some", ["contrast"], [1]),
    ]
    edges = [{"Source": "run", "Destination": destination["Name"]} for destination in nodes]
    edges[2]["Filter"] = {"session": ["post"], "age": [21, 28, 45], "contrast": ["b"]}
    assert group(*nodes, Edges=edges) == ""
    before, after = runs("effect").swapaxes(0, 1)
    same(result("*node-paired_contrast-aDose")["t"], stats.ttest_rel(after, before).statistic)
    same(result("ses-pre_*patient*_contrast-a")["t"], stats.ttest_1samp(before[4:], 0).statistic)
    some = stats.ttest_1samp(runs("effect", "b")[[0, 2, 3], 1], 0).statistic
    same(result("*node-some_contrast-?")["t"], some)


def test_repeated_inputs_taken_for_independent_are_named():
    joint = [contrast("any", [1, "dose"], [[1, 0], [0, 1]], "F")]
    said = group(node("Dataset", "both", ["contrast"], [1, "dose"], Contrasts=joint))
    assert "several inputs of one subject for independent" in said


def test_a_change_within_subjects_is_passed_on():
    passed = [contrast("dose", ["dose"], [1], "pass")]
    change = node(
        "Subject", "change", ["subject", "contrast"], [1, "dose"], "meta", Contrasts=passed
    )
    group(change, node("Dataset", "all", ["contrast"], [1]))
    expected = stats.ttest_1samp(np.diff(runs("effect"), axis=1)[:, 0], 0).statistic
    same(result("*contrast-aDose")["t"], expected)


@pytest.mark.parametrize(
    ("higher", "cause"),
    [
        (node("Dataset", "x", ["contrast", "height"], [1]), "groups by"),
        (node("Dataset", "x", ["contrast"], [1, *CELLS], steps=[factor("group")]), "collinear"),
    ],
)
def test_what_cannot_be_fitted_is_refused(higher, cause):
    assert_refused(run(*command(*write_model(MEAN, higher))), "node 'x'", cause)


def difference_in_each_run():
    """Effects and variances of a − b, which the run node estimated as a contrast of its own."""
    return runs("effect", "d"), runs("variance", "d")


def late(x, weights, edges):
    """A Subject node over the runs' a and b, and then the mean over subjects."""
    steps, tests = [factor("contrast")], [contrast("late", x[-len(weights) :], weights)]
    steps += [
        {"Name": "Product", "Input": [f"contrast.{n}", "dose"], "Output": f"dose_{n}"} for n in "ab"
    ]
    within = node("Subject", "within", ["subject"], x, "meta", steps, Contrasts=tests)
    links = [{"Source": "run", "Destination": "within", "Filter": edges}]
    links += [{"Source": "within", "Destination": "all"}]
    group(within, node("Dataset", "all", ["contrast"], [1], "meta"), Edges=links)
    return result("*contrast-late")


def test_a_late_contrast_is_the_one_that_the_runs_define():
    table = late(["contrast.a", "contrast.b"], [1, -1], {"contrast": ["a", "b"]})
    effects, variances = (by_run.reshape(14, 12) for by_run in difference_in_each_run())
    same(table["effect"], np.average(effects, 0, 1 / variances))
    assert_allclose(table["variance"], 1 / np.sum(1 / variances, axis=0), 2e-3)


def test_a_late_change_between_sessions_adds_the_runs_variances():
    x = ["contrast.a", "contrast.b", "dose_a", "dose_b"]
    table, (effects, variances) = (
        late(x, [1, -1], {"contrast": ["a", "b"]}),
        difference_in_each_run(),
    )
    precision = 1 / variances.sum(axis=1)
    same(table["effect"], np.average(effects[:, 1] - effects[:, 0], 0, precision))
    assert_allclose(table["variance"], 1 / precision.sum(axis=0), 2e-3)


def test_runs_are_pooled_where_the_run_node_is_not_grouped_by_run():
    nodes = [RUN | {"GroupBy": ["subject"]}, node("Dataset", "all", ["contrast"], [1])]
    succeed(*command(*write_model(Nodes=nodes)))
    same(result("*contrast-a")["t"], stats.ttest_1samp(means(), 0).statistic)


def test_groups_that_cannot_be_formed_or_fitted_are_named_and_the_others_go_on():
    said = group(MEAN, node("Dataset", "by", ["contrast", "score"], [1], "meta"))
    assert "node 'by' leaves out sub-01, who has no 'score'" in said
    same(result("*byscore-8_*contrast-a")["effect"], means()[4])
    slope = [contrast("age", ["age"], [1])]
    edges = [{"Source": "run", "Destination": "by", "Filter": {"age": [21, 34, 28, 39]}}]
    said = group(
        node("Dataset", "by", ["contrast", "group"], [1, "age"], Contrasts=slope), Edges=edges
    )
    assert "collinear or empty. So task-x_seg-x_group-patient is left out of it." in said
    same(
        result("*control*contrast-aAge")["t"],
        plain_t(means()[:3], np.c_[[1] * 3, AGES[:3]], np.r_[0, 1]),
    )


def edit_summaries(subjects, change):
    command()
    for subject in subjects:
        path = Path(f"results/{subject}/{subject}_task-x_seg-x_summary.json")
        change(content := read_json(path))
        path.write_text(json.dumps(content))


def test_subjects_who_were_fitted_differently_are_named():
    edit_summaries(SUBJECTS[:1], lambda s: s["settings"].update(high_pass=64.0))
    edit_summaries(SUBJECTS[1:3], lambda s: s["settings"].update(high_pass=100.0))
    cause = "--high-pass: 64.0 for 'sub-01'; 100.0 for 'sub-02', 'sub-03'; 128.0 for 4 others."
    assert f"fitted with different {cause}" in succeed(*command()).err
    edit_summaries(SUBJECTS[6:], lambda s: s["settings"].update(scaling="none"))
    assert_refused(run(*command()), "different --scaling: none for 'sub-07'; percent for 6 others")


def test_contrasts_of_one_name_must_have_the_same_weights():
    edit_summaries(SUBJECTS[:1], lambda s: s["contrasts"][0]["rows"][0].update(other=2.0))
    assert_refused(run(*command()), "Contrast 'a' has different weights", "'sub-01'", "6 others")


@pytest.mark.parametrize(
    ("peak", "width", "warns"), [(6.4, 7.7, False), (6.5, 5.2, True), (5.0, 7.9, True)]
)
def test_learned_shapes_that_differ_are_named(peak, width, warns):
    shape = {"learned_shape_used": True, "shape_peak": peak, "shape_width": width}
    edit_summaries(SUBJECTS[:3], lambda s: s["settings"].update(shape))
    words = f"3 of 7 use a learned one, and the peaks run from 5.0 to {peak} s"
    assert (words in succeed(*command()).err) == warns


def test_a_missing_contrast_is_named():
    edit_summaries(SUBJECTS[2:], lambda s: s.update(contrasts=s["contrasts"][1:]))
    edit_summaries(SUBJECTS[1:], lambda s: s["contrasts"].pop(-2))
    said = succeed(*command()).err
    assert (
        "Only 2 of 7 subjects have contrast 'a'." in said and "Contrast 'b' is not tested" in said
    )
    same(result("*contrast-a")["t"], stats.ttest_1samp(means()[:2], 0).statistic)
    assert result("*contrast-d")["t"].any()


def test_chosen_subjects_alone_are_tested():
    succeed(*command("--participant-label", "02", "05"))
    same(result("*contrast-a")["t"], stats.ttest_1samp(means()[[1, 4]], 0).statistic)
    about = summary()
    assert [Path(path).parent.name for path in about["inputs"]] == ["sub-02", "sub-05"]
    assert (read_tsv("results/group/task-x_seg-x_mask.tsv").iloc[:, -1] == 1).all()
    assert_refused(run(*command("--participant-label", "02")), "needs two subjects", "sub-02")


def test_each_map_is_the_tables_column():
    group(MEAN, node("Dataset", "all", ["contrast"], [1]))
    for stat in ("effect", "variance", "t", "z", "p"):
        same(result(f"*contrast-a_stat-{stat}").iloc[:, -1], result("*contrast-a")[stat])
    about = read_json("results/group/task-x_seg-x_contrast-a_stat-z_desc-fdr_statmap.json")
    assert (about["statistic"], about["contrast"], about["dof"]) == ("z", "a", 6)
    assert "node 'all', with an intercept, was fitted by least squares." in json.dumps(summary())
    assert len(summary()["inputs"]) == 14 and all(map(Path.exists, map(Path, summary()["inputs"])))
