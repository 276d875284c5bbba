"""The files of a Stats Model's higher nodes, from made-up runs, against SciPy."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.bids.participants import StudyVariables
from nipype_dmopt.io.images.spaces import Grid
from nipype_dmopt.options.group import CorrectionOptions
from nipype_dmopt.steps.group.graph import ModelGraph
from nipype_dmopt.steps.group.node_inputs import run_inputs
from nipype_dmopt.steps.group.nodes import fit_nodes
from tests.cli.test_model_graph import contrast, first, node
from tests.helpers import read_json, write_tsv
from tests.io.stats_model_parts import read_model
from tests.reference.test_written_group import cluster_masses, family_wise_p, flipped_t

from .made_up_fits import DOF, GRID, SIZE, assert_fields, assert_notes, flat_map, sidecar, write_fit

RNG = np.random.default_rng(0)
SUBJECTS = "ABCDEF"
SESSIONS = ("pre", "post")
IS_SHAM = np.array([False, False, True, True, True, True])
AGES = np.array([-9.0, -7, 1, 12, 5, -2])
LOCATIONS = np.arange(SIZE)
# Subjects × sessions × locations.
EFFECTS = RNG.normal(np.outer([1, 2], np.linspace(-3, 2, SIZE)), 1, (6, 2, SIZE))
VARIANCES = RNG.uniform(0.2, 1.5, EFFECTS.shape)
MEAN = node("Dataset", "all", ["contrast"], [1])
DOSE = contrast("dose", ["dose"], [1])
BY_FDR = CorrectionOptions(fdr=0.1)
BY_FLIPS = CorrectionOptions(correction="max", fdr=0.1, fwe_alpha=0.07)


def write_runs(effects, masks=None, entities="task-x", **keywords):
    """`effects` are subjects × sessions × locations, and `masks` are by subject and session."""
    runs = []
    for subject, session in np.ndindex(effects.shape[:2]):
        folder = f"sub-{SUBJECTS[subject]}"
        run = write_fit(
            folder,
            {"a": effects[subject, session]},
            {"a": VARIANCES[subject, session]},
            prefix=f"{folder}_ses-{SESSIONS[session]}_{entities}_",
            mask=(masks or {}).get((subject, session), True),
            **keywords,
        )
        runs.append(run)
    return runs


def fitted(runs, *nodes, correction=BY_FDR, level="Dataset", **fields):
    """Returns the folders of the nodes of one `level`, by the prefix of their files."""
    people = {"participant_id": [*SUBJECTS], "age": AGES, "arm": np.where(IS_SHAM, "sham", "on it")}
    write_tsv("participants.tsv", people)
    write_tsv("sessions.tsv", {"session_id": SESSIONS, "dose": [0, 2]})
    model = read_model(first(), *nodes, **fields)
    inputs, input_maps = run_inputs(model, runs)
    graph = ModelGraph(model, inputs, StudyVariables(Path()))
    for higher in model.higher:
        graph.add(higher)
    fits = fit_nodes(
        graph, input_maps, lambda group: group.node.level == level, correction, Path("out")
    )
    return {prefix: writer.folder for prefix, writer in fits}


def statmap(folder, label, statistic):
    return flat_map(folder / f"contrast-{label}_stat-{statistic}_statmap")


def flipped_means(values):
    """The mean over subjects under every flip of their signs, with no flip first."""
    signs = 1 - 2 * np.array(list(np.ndindex((2,) * len(values))))
    return np.tensordot(signs, values, axes=1) / len(values)


def test_inputs_that_share_no_voxel_or_grid_are_refused():
    with pytest.raises(InputError, match="share no voxel. Give"):
        fitted(write_runs(EFFECTS[:2, :1], {(0, 0): LOCATIONS < 9, (1, 0): LOCATIONS >= 9}), MEAN)
    moved = write_runs(EFFECTS[:2, :1], space=Grid(GRID.shape, np.eye(4)))[1]
    with pytest.raises(InputError, match="sub-B.*variance.* is not on the same grid as .*sub-A"):
        fitted([*write_runs(EFFECTS[:1, :1]), moved], MEAN)


def test_a_mean_is_tested_where_most_subjects_have_all_their_runs():
    masks = {(0, 0): LOCATIONS > 5, (1, 1): LOCATIONS > 0}
    runs = write_runs(EFFECTS[:4], masks, warning="Optimistic.")
    folder = fitted(runs, MEAN)["task-x_"]
    means = np.average(EFFECTS[:4], axis=1, weights=1 / VARIANCES[:4])
    means[0, :6] = np.nan
    test = stats.ttest_1samp(means[:, 1:], 0, nan_policy="omit")
    assert_allclose(statmap(folder, "a", "t"), [0, *test.statistic], 1e-4)
    assert_array_equal(flat_map(folder / "mask"), LOCATIONS > 0)
    assert_array_equal(flat_map(folder / "coverage"), [2] + [3] * 5 + [4] * 18)
    assert_array_equal(flat_map(folder / "background"), LOCATIONS > 0)

    summary = read_json(folder / "summary.json")
    assert sorted(summary["inputs"]) == sorted(str(run.path) for run in runs)
    assert_fields(summary, subjects=4, voxels=SIZE - 1, extension=".nii.gz")
    assert_fields(sidecar(folder / "mask"), inputs=summary["inputs"], settings=summary["settings"])
    assert sidecar(folder / "mask")["description"].endswith("were tested")
    assert summary["warnings"] == ["Optimistic."]
    (result,) = summary["contrasts"]
    survivors = np.sum(stats.false_discovery_control(test.pvalue) <= 0.1)
    assert_fields(result, name="a", label="a", kind="t", subjects=4, dof=3, survivors=survivors)
    model = "node 'all', with an intercept, was fitted by least squares. Its t tests"
    assert model in summary["settings"]["model"]
    assert summary["settings"]["fdr"] == 0.1
    assert summary["settings"]["first_level"]["tr"] == 1.7
    for words in ("4 subjects", model, "rate of 0.1 ", "some subjects lacked"):
        assert words in summary["methods"][0]


def test_a_contrast_that_each_subject_gives_alone_is_a_paired_test_by_flips_of_subjects():
    paired = node("Dataset", "by dose", ["contrast"], [1, "dose"], Contrasts=[DOSE])
    folder = fitted(write_runs(EFFECTS), paired, correction=BY_FLIPS)["task-x_node-byDose_"]
    changes = EFFECTS[:, 1] - EFFECTS[:, 0]
    assert_allclose(statmap(folder, "aDose", "effect"), changes.mean(axis=0) / 2, atol=1e-5)
    assert_allclose(statmap(folder, "aDose", "t"), stats.ttest_1samp(changes, 0).statistic, 1e-3)
    expected = family_wise_p(np.abs(flipped_t(changes)))
    assert_allclose(statmap(folder, "aDose", "p_desc-fwe"), expected)
    summary = read_json(folder / "summary.json")
    assert not summary["warnings"]
    for words in ("with an intercept, dose, was", "held at 0.07", "over 32 sign flips"):
        assert words in summary["methods"][0]
    assert "lacked" not in summary["methods"][0]


def test_an_f_test_of_repeated_rows_flips_whole_subjects_and_needs_them_all():
    rows = [[1, 0], [1, 2], [2, 2]]  # the two sessions' means, and their sum
    joint = [contrast("any", [1, "dose"], rows, "F")]
    higher = node("Dataset", "all", ["contrast"], [1, "dose"], Contrasts=joint)
    runs = write_runs(EFFECTS, {(3, 1): LOCATIONS > 1})
    (folder,) = fitted(runs, higher, correction=BY_FLIPS).values()
    mean_square = np.mean(flipped_means(EFFECTS[..., 2:]) ** 2, axis=1)
    variance = (np.mean(EFFECTS[..., 2:] ** 2, axis=(0, 1)) - mean_square) * 6 / 5
    f = 6 * mean_square / variance
    assert_allclose(statmap(folder, "aAny", "F"), [0, 0, *f[0]], 1e-4)
    assert_allclose(statmap(folder, "aAny", "p_desc-fwe"), [1, 1, *family_wise_p(f)])
    assert_notes(read_json(folder / "summary.json")["warnings"], "for independent")


def test_one_row_may_be_asked_for_as_an_f_test():
    higher = MEAN | {"DummyContrasts": {"Test": "F"}}
    (folder,) = fitted(write_runs(EFFECTS[:3, :1]), higher).values()
    t = stats.ttest_1samp(EFFECTS[:3, 0], 0).statistic
    assert_allclose(statmap(folder, "a", "F"), t**2, 1e-3)


DIFFERENCE = contrast("d", ["arm.sham", "arm.on it"], [1, -1])


@pytest.mark.parametrize(
    ("x", "tested", "gap", "correction", "blames_timing"),
    [
        (["arm"], DIFFERENCE, 40, BY_FDR, True),
        (["arm"], DIFFERENCE, 0, CorrectionOptions(fdr=1e-6), False),
        (["arm"], DIFFERENCE, 0, CorrectionOptions(correction="max", fdr=1), False),
        (["arm"], contrast("d", ["arm.sham"], [1]), 40, BY_FDR, False),
        ([1, "age"], contrast("d", ["age"], [1]), 40, CorrectionOptions(fdr=1), False),
        (["arm", "age"], DIFFERENCE, 40, BY_FDR, True),
    ],
)
def test_timing_is_blamed_where_groups_differ(x, tested, gap, correction, blames_timing):
    runs = write_runs(EFFECTS[:, :1] + gap * IS_SHAM[:, None, None])
    higher = node("Dataset", "all", ["contrast"], x, Contrasts=[tested])
    (folder,) = fitted(runs, higher, correction=correction).values()
    warnings = read_json(folder / "summary.json")["warnings"]
    assert any("amplitude of 'a_d' differs" in note for note in warnings) == blames_timing


def test_timing_is_not_blamed_for_a_change_within_subjects():
    change = contrast("d", ["post", "pre"], [1, -1])
    higher = node("Dataset", "all", ["contrast"], ["session"], Contrasts=[change])
    (folder,) = fitted(write_runs(EFFECTS[:3] + np.array([[0], [40]])), higher).values()
    summary = read_json(folder / "summary.json")
    assert summary["contrasts"][0]["survivors"] == SIZE
    assert not summary["warnings"]


def test_clusters_are_joined_in_the_space_of_the_runs():
    correction = CorrectionOptions(correction="cluster", cluster_threshold=0.03)
    (folder,) = fitted(write_runs(EFFECTS[:, :1]), MEAN, correction=correction).values()
    threshold = stats.t.isf(0.03 / 2, 5)
    masses = [cluster_masses(GRID.unflatten(t), threshold) for t in flipped_t(EFFECTS[:, 0])]
    written = GRID.unflatten(statmap(folder, "a", "p_desc-fwe"))
    assert_allclose(written, family_wise_p(np.array(masses)))


def test_two_groups_get_welchs_t_and_the_methods_give_their_sizes():
    higher = node("Dataset", "all", ["contrast"], ["arm"], Contrasts=[DIFFERENCE])
    (folder,) = fitted(write_runs(EFFECTS[:, :1]), higher).values()
    welch = stats.ttest_ind(EFFECTS[IS_SHAM, 0], EFFECTS[~IS_SHAM, 0], equal_var=False)
    assert_allclose(statmap(folder, "aD", "t"), welch.statistic, 1e-3)
    model = read_json(folder / "summary.json")["settings"]["model"]
    assert "'2'" in model
    assert "'4'" in model
    assert "subjects (Welch's test" in model


@pytest.mark.parametrize(("correction", "causes"), [(BY_FDR, []), (BY_FLIPS, ["not permuted"])])
def test_fixed_effects_need_every_input_and_have_only_a_false_discovery_rate(correction, causes):
    runs = write_runs(EFFECTS[:3, :1], {(2, 0): LOCATIONS > 3})
    higher = node("Dataset", "all", ["contrast"], [1], "meta")
    (folder,) = fitted(runs, higher, correction=correction).values()
    precision = 1 / VARIANCES[:3, 0]
    effect = np.average(EFFECTS[:3, 0], axis=0, weights=precision)
    assert_allclose(statmap(folder, "a", "effect"), effect * (LOCATIONS > 3), atol=1e-5)
    assert_allclose(statmap(folder, "a", "variance")[4:], 1 / precision.sum(axis=0)[4:], 1e-5)
    summary = read_json(folder / "summary.json")
    assert summary["contrasts"][0]["dof"] == 3 * DOF
    assert_notes(summary["warnings"], "these subjects alone", *causes)
    assert "fitted by precision-weighted fixed effects. Its" in summary["methods"][0]
    assert "false discovery rate of 0.1 " in summary["methods"][0]


def change_in_each_subject(kind="meta", test="t"):
    contrasts = [contrast("dose", ["dose"], [1], test), contrast("any", [1], [1], "F")]
    return node("Subject", "change", ["contrast"], [1, "dose"], kind, Contrasts=contrasts)


def test_a_node_that_only_serves_the_next_writes_its_effects_and_variances():
    runs = write_runs(EFFECTS[:2])
    across = node("Dataset", "all", ["contrast"], [1], "meta")
    folders = fitted(runs, change_in_each_subject(), across)
    assert list(folders) == ["task-x_"]
    slopes = (EFFECTS[:2, 1] - EFFECTS[:2, 0]) / 2
    variances = VARIANCES[:2].sum(axis=1) / 4
    expected = np.average(slopes, axis=0, weights=1 / variances)
    assert_allclose(statmap(folders["task-x_"], "aDose", "effect"), expected, atol=1e-5)
    summary = read_json(folders["task-x_"] / "summary.json")
    assert_fields(summary["contrasts"][0], name="a_dose", subjects=2, dof=4 * DOF)
    assert len(summary["inputs"]) == 4

    serving = sorted(set(Path("out").iterdir()) - {folders["task-x_"]})
    for folder, variance in zip(serving, variances, strict=True):
        assert len(list(folder.glob("*.nii.gz"))) == 2
        assert_allclose(statmap(folder, "aDose", "variance"), variance, 1e-5)
        about = sidecar(folder / "contrast-aDose_stat-variance_statmap")
        assert_fields(about, statistic="variance", contrast="a_dose")


def test_a_subjects_node_is_published_in_their_own_space_and_passes_what_it_should_not_test():
    runs = write_runs(EFFECTS[:2], entities="space-T1w", warning="Optimistic.")
    change = change_in_each_subject("glm", "pass")
    folders = fitted(runs, change, MEAN, correction=BY_FLIPS, level="Subject")
    assert list(folders) == [f"sub-{label}_space-T1w_node-change_" for label in "AB"]
    for folder, effects in zip(folders.values(), EFFECTS, strict=False):
        assert_allclose(statmap(folder, "aDose", "effect"), np.diff(effects.T)[:, 0] / 2, atol=1e-5)
        summary = read_json(folder / "summary.json")
        assert [(entry["name"], entry["kind"]) for entry in summary["contrasts"]] == [
            ("a_any", "F")
        ]
        assert_fields(summary, subjects=1, warnings=[])
        assert not list(folder.glob("coverage*"))
    with pytest.raises(InputError, match=r"own space \(T1w\)"):
        fitted(runs, MEAN)


def test_a_glm_within_a_subject_is_not_permuted():
    higher = node("Subject", "mean", ["contrast"], [1])
    runs = write_runs(EFFECTS[:1])
    folder = fitted(runs, higher, correction=BY_FLIPS, level="Subject")["sub-A_task-x_node-mean_"]
    assert_allclose(statmap(folder, "a", "t"), stats.ttest_1samp(EFFECTS[0], 0).statistic, 1e-3)
    assert not list(folder.glob("*fwe*"))


def test_only_the_first_plain_mean_has_names_without_its_node():
    by_arm = node("Dataset", "arms", ["contrast", "arm"], [1])
    edges = [{"Source": "run", "Destination": name} for name in ("all", "arms")]
    folders = fitted(write_runs(EFFECTS[:4, :1]), MEAN, by_arm, Edges=edges)
    arms = ["task-x_byarm-onIt_node-arms_", "task-x_byarm-sham_node-arms_"]
    assert list(folders) == ["task-x_", *arms]
    assert_allclose(statmap(folders[arms[1]], "a", "effect"), EFFECTS[2:4, 0].mean(0), atol=1e-5)


@pytest.mark.parametrize(("kind", "first_tested"), [("glm", 3), ("meta", 5)])
def test_the_contrasts_of_one_node_share_a_mask_and_count_their_own_subjects(kind, first_tested):
    runs = []
    for number, label in enumerate("ABC"):
        effects = {"a": EFFECTS[number, 0], "b": EFFECTS[number, 1]}
        variances = {"a": 1.0 * (2 * number < LOCATIONS), "b": 1.0 * (SIZE - number > LOCATIONS)}
        if label == "C":
            del effects["b"]
        runs.append(write_fit(f"sub-{label}", effects, variances, prefix=f"sub-{label}_"))
    folder = fitted(runs, node("Dataset", "all", ["contrast"], [1], kind))[""]
    assert_array_equal(np.flatnonzero(flat_map(folder / "mask")), range(first_tested, SIZE - 1))
    assert_array_equal(flat_map(folder / "coverage"), [0, 1, 1] + [2] * 20 + [1])
    summary = read_json(folder / "summary.json")
    assert [(entry["name"], entry["subjects"]) for entry in summary["contrasts"]] == [
        ("a", 3),
        ("b", 2),
    ]
