"""LowRankGLM and `dmopt compare`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks import lowrank as paper
from benchmarks.common import haxby
from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.methods.lowrank.amplitudes import SOLVERS
from nipype_dmopt.methods.lowrank.compare import compare, differences
from nipype_dmopt.model.events import Condition
from nipype_dmopt.options.lowrank import LowRankOptions
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.simulate import write_events
from tests.helpers import (
    SHAPE,
    Study,
    assert_refused,
    load,
    read_json,
    read_tsv,
    run,
    statmap,
    succeed,
    write_bold,
    write_image,
)

TRUTH = paper.cube(10, 0, 6, width=4)
GRAPH = paper.graph_of(TRUTH)


@pytest.fixture(scope="module")
def subjects():
    return paper.study(0, 40, TRUTH)


def test_the_laplacian_is_the_sum_over_neighbours():
    rng = np.random.default_rng(0)
    inside, values = rng.random((4, 5, 3)) < 0.7, rng.normal(size=(4, 5, 3))
    expected = sum(
        np.nansum(np.diff(np.where(inside, values, np.nan), axis=axis) ** 2) for axis in range(3)
    )
    locations = np.flatnonzero(inside.ravel("F"))
    flat = values.ravel("F")[locations]
    assert flat @ Neighbourhood.of(inside.shape, locations).laplacian @ flat == pytest.approx(
        expected
    )


def test_two_clusters_are_found_with_their_direction(subjects):
    comparison = compare(subjects, paper.BASIS, GRAPH, LowRankOptions())
    hits, false_alarms = paper.rates(comparison.selection.selected, TRUTH)
    assert hits == 1 and false_alarms <= 0.003
    assert np.bincount(comparison.clusters)[1:3].tolist() == [64, 64]
    assert differences(comparison, paper.BASIS, 10.0)[1][TRUTH.ravel()].mean() == pytest.approx(
        -3, abs=1
    )


def test_the_papers_rule():
    truth = paper.cube(10, 2, width=5)
    comparison = compare(
        paper.study(1, 30, truth, True)[0],
        paper.BASIS,
        paper.graph_of(truth),
        LowRankOptions(selection="paper"),
    )
    hits, false_alarms = paper.rates(comparison.selection.selected, truth)
    assert hits > 0.95 and false_alarms < 0.01


@pytest.mark.slow
def test_equal_responses_rarely_select_anything():
    (share,) = paper.null_studies(30, side=5, subjects=8).values()
    assert share <= 4 / 30  # five findings have a chance of 0.016


@pytest.mark.parametrize(
    "options", [{}, {"separate_shapes": True}, {"lowrank_solver": "alpg", "rank": 1}], ids=str
)
def test_the_objective_never_rises(subjects, options):
    model = paper.model_of(subjects[:3], TRUTH, **options)
    trace = np.array(model.fit(0.3 * model.no_difference(model.start)[1]).trace)
    assert trace[-1] < trace[0]
    assert (np.diff(trace) <= 1e-10 * np.abs(trace[1:])).all()


def test_both_solvers_reach_the_optimum(subjects):
    model = paper.model_of(subjects, TRUTH)
    lasso, highest = model.lasso(model.start.shapes), model.no_difference(model.start)[1]
    mu = 0.3 * highest
    fast, slow = (solver(lasso, mu, model.start.amplitudes, 1e-7) for solver in SOLVERS.values())
    assert lasso.value(fast, mu) == pytest.approx(lasso.value(slow, mu), rel=1e-6)
    half_gradient, active = lasso.half_gradient(fast), lasso.sizes(fast) > 0
    np.testing.assert_allclose(half_gradient[:, 2:], 0, atol=1e-4)  # the conditions of optimality
    np.testing.assert_allclose(lasso.sizes(half_gradient)[active], mu, rtol=1e-3)
    assert lasso.sizes(half_gradient)[~active].max() <= mu * 1.001
    assert [
        model.differs(model.fit_amplitudes(model.start, share * highest)).any()
        for share in (0.97, 1.03)
    ] == [True, False]


@pytest.mark.parametrize("selection", ["permutation", "fixed"])
def test_rescaling_the_data_changes_nothing(subjects, selection):
    options = LowRankOptions(selection=selection, permutations=200)
    scaled = [replace(s, cross=s.cross * 1024, squares=s.squares * 1024**2) for s in subjects]
    first, second = (
        compare(equations, paper.BASIS, GRAPH, options).selection.selected
        for equations in (subjects, scaled)
    )
    assert first.any()
    np.testing.assert_array_equal(first, second)


def unlike_subjects():
    """Eight subjects, all 1.5 s late. In slab 0, a is higher; in slab 2, a is later."""
    rng, slab, bold, events = np.random.default_rng(0), np.arange(120) // 20, [], []
    amplitudes = np.array([np.where(slab == 0, 9, 5), np.full(120, 5), np.full(120, 2)]) * (
        slab < 5
    )
    for number in range(9):
        tr, volumes, names = (1.5, 2.0)[number % 2], 150 + 10 * number, "abc"[: 2 + number % 2]
        conditions = event_design(rng, tr * volumes, names)
        delays = 1.5 + np.outer([1, 0, 0], 2 * (slab == 2))
        made = simulate_run(
            rng, conditions, tr, volumes, amplitudes[: len(names)], delays[: len(names)]
        )
        bold.append(write_bold(Path(f"s{number}.nii"), made, SHAPE))
        events.append(write_events(Path(f"s{number}.tsv"), conditions))
    return ["--bold", *bold, "--events", *events, "--subjects", *"112345678"]


def test_the_command_on_subjects_who_differ_in_everything():
    succeed(
        "compare",
        *unlike_subjects(),
        "--conditions",
        "a",
        "b",
        "--out",
        "out",
        "--no-report",
        "--nprocs",
        1,
    )
    selected, height, latency = (
        load(f"out/{name}.nii.gz").mean(axis=(1, 2))
        for name in ("selected_mask", "height_difference", "latency_difference")
    )
    np.testing.assert_allclose(selected, [1, 0, 1, 0, 0, 0], atol=0.1)
    assert (height[0], latency[0]) == pytest.approx((4 * 0.21, 0), abs=0.15)
    assert (height[2], latency[2]) == pytest.approx((0, 2), abs=0.3)
    np.testing.assert_array_equal(
        load("out/selected_mask.nii.gz") > 0, load("out/corrected_p.nii.gz") <= 0.05
    )
    times = read_json("out/condition-b_hrf.json")["times"]
    assert times[load("out/condition-b_hrf.nii.gz")[4].mean(axis=(0, 1)).argmax()] in (6, 7)
    assert {"a_1", "c_2"} <= set(read_tsv("out/U.tsv")) and "cluster2_b" in read_tsv(
        "out/cluster_responses.tsv"
    )
    assert read_tsv("out/penalty_path.tsv").voxels.iloc[-1] >= 40
    assert statmap("out/sub-8", "aVsB", "effect")[0].mean() == pytest.approx(4, abs=0.6)
    assert statmap("out/sub-8", "b", "effect")[4].mean() == pytest.approx(5, abs=0.5)
    assert (
        read_json("out/sub-1/contrast-aVsB_stat-variance_statmap.json")["settings"]["inference"]
        == "other subjects"
    )


def test_a_subjects_shape_does_not_depend_on_that_subject():
    study, shapes = Study(3, delay=2.0, size=2), []
    for _ in range(2):
        succeed(*study.comparison("--selection", "fixed", "--work-dir", "work"))
        shapes.append(
            [
                read_json(next(Path("work").rglob(f"subject-{n}_shapes.json")))["whole"][
                    "responses"
                ][0]
                for n in (1, 2)
            ]
        )
        write_image(study.bold[0], np.roll(study.data[0], 1, axis=3), 2.0)
    np.testing.assert_allclose(shapes[0][0], shapes[1][0], atol=1e-6)
    assert np.corrcoef(shapes[0][1], shapes[1][1])[0, 1] < 0.99


def test_one_subject_and_no_difference():
    assert (
        "controls no error rate"
        in succeed(*Study(size=3).comparison("--selection", "fixed", "--whitening", "none")).err
    )
    selected = load("out/selected_mask.nii.gz")
    assert selected[:3].mean() > 0.5 > 10 * selected[3:].mean()
    assert "No difference" in succeed(*Study(8, size=0).comparison("--no-first-level")).out
    assert not load("out/selected_mask.nii.gz").any()


def test_conditions_that_fill_the_run_are_warned_of(study):
    onsets = np.cumsum(np.random.default_rng(0).uniform(6, 14, 30)) - 60
    write_events(
        study.events[0],
        [Condition.of(n, onsets[i:-1:2], np.diff(onsets)[i::2]) for i, n in enumerate("ab")],
    )
    assert "fill the run" in succeed(*study.comparison("--selection", "fixed")).err


def test_refusals():
    assert_refused(run(*Study(5).comparison()), "too few", "needs 6")
    study = Study(6)
    write_events(study.events[3], study.conditions[3][:1])
    assert_refused(run(*study.comparison()), "bold4", "no condition 'b'")
    write_image(study.bold[2], study.data[2], 2.0, affine=np.diag([2, 2, 2, 1]))
    assert_refused(run(*study.comparison()), "bold3", "not on the same grid")


def test_house_against_face_overlaps_the_glms_strongest_voxels(data):
    bold, events, masks = haxby()
    files = ["--bold", *bold, "--events", *events, "--mask", masks[0], "--no-report"]
    succeed("compare", *files, "--conditions", "house", "face", "--out", "out", "--no-first-level")
    succeed("fit", *files, "--contrast", "d=house-face", "--out", "glm")
    selected, z = load("out/selected_mask.nii.gz").ravel() > 0, np.abs(statmap("glm", "d")).ravel()
    assert selected[z.argmax()]
    assert (z[selected] > np.percentile(z[z > 0], 90)).mean() >= 0.8
