"""The runs' estimates that higher nodes start from, and contrasts between those of one run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.errors import InputError
from nipype_dmopt.glm.estimates import RunEstimate
from nipype_dmopt.glm.fit import NoiseLevels
from nipype_dmopt.io.stored.estimates import Covariance
from nipype_dmopt.io.stored.provenance import RunFiles
from nipype_dmopt.io.stored.records import write_record
from nipype_dmopt.steps.group.late_contrasts import RunCombination, share_a_run, trace_to_runs
from nipype_dmopt.steps.group.node_inputs import run_inputs
from tests.cli.test_model_graph import contrast, first, node
from tests.io.stats_model_parts import read_model

from .made_up_fits import DOF, SIZE, entry, write_fit
from .test_group_node_fits import fitted, statmap

RNG = np.random.default_rng(0)
HAS_DATA = np.arange(SIZE) > 2
# Runs × locations × the contrasts a and b.
EFFECTS = RNG.normal(size=(2, SIZE, 2))
ROOTS = RNG.normal(size=(2, SIZE, 2, 5))
COVARIANCES = ROOTS @ ROOTS.mT
A = np.array([[1.0, 0]])
B = np.array([[0.0, 1]])
DIFFERENCE = np.array([2.0, -1])


def write_runs():
    runs = []
    for number, (effects, covariances) in enumerate(zip(EFFECTS, COVARIANCES, strict=True)):
        prefix = f"sub-A_run-{number + 1}_"
        variances = {"a": covariances[:, 0, 0], "b": covariances[:, 1, 1]}
        entries = [entry("any", kind="F"), entry("a"), entry("b")]
        maps = dict(zip("ab", effects.T, strict=True))
        run = write_fit("sub-A", maps, variances, prefix=prefix, mask=HAS_DATA, entries=entries)
        noise = NoiseLevels.by_location(np.ones(HAS_DATA.sum()), int(DOF))
        estimate = RunEstimate(effects[HAS_DATA], covariances[HAS_DATA, None], noise)
        stored = Covariance(np.flatnonzero(HAS_DATA), estimate)
        write_record(run.path.with_name(f"{prefix}covariance.npz"), stored)
        runs.append(run)
    return runs


def late_node(weights, test="t"):
    contrasts = [contrast("late", ["a", "b"], weights, test)]
    return node("Subject", "late", ["subject"], ["a", "b"], "meta", Contrasts=contrasts)


@pytest.mark.parametrize("below", [[], [node("Session", "mean", ["contrast"], [1], "meta")]])
def test_a_late_contrast_is_estimated_in_each_run_and_averaged_by_precision(below):
    (folder,) = fitted(write_runs(), *below, late_node([2, -1]), level="Subject").values()
    precision = 1 / (COVARIANCES @ DIFFERENCE @ DIFFERENCE)
    effect = np.average(EFFECTS @ DIFFERENCE, axis=0, weights=precision)
    assert_allclose(statmap(folder, "late", "effect"), effect * HAS_DATA, atol=1e-5)
    assert_allclose(statmap(folder, "late", "variance"), HAS_DATA / precision.sum(axis=0), 1e-5)


@pytest.mark.parametrize("rows", [[[2, -1]], [[1, 0], [1, 1], [0, 3]]])
def test_a_late_f_test_is_walds_on_the_independent_rows(rows):
    (folder,) = fitted(write_runs()[:1], late_node(rows, "F"), level="Subject").values()
    weights = np.array(rows[:2])
    effects = EFFECTS[0] @ weights.T
    precisions = np.linalg.inv(weights @ COVARIANCES[0] @ weights.T)
    wald = np.einsum("vi,vij,vj->v", effects, precisions, effects)
    assert_allclose(statmap(folder, "late", "F"), HAS_DATA * wald / len(weights), 1e-4)


def test_only_a_late_contrast_by_fixed_effects_needs_the_runs_covariances():
    runs = write_runs()
    runs[1].path.with_name("sub-A_run-2_covariance.npz").unlink()
    with pytest.raises(InputError, match="run-2_covariance.npz is missing"):
        fitted(runs, late_node([2, -1]), level="Subject")
    by_scatter = late_node([2, -1]) | {"Model": {"Type": "glm", "X": ["a", "b"]}}
    (folder,) = fitted(runs, by_scatter, level="Subject").values()
    effect = np.mean(EFFECTS @ DIFFERENCE, axis=0)
    assert_allclose(statmap(folder, "late", "effect"), effect * HAS_DATA, atol=1e-5)


def test_the_parts_of_a_sum_over_runs_add_their_effects_and_variances():
    one, two = write_runs()
    locations = np.array([4, 9, 20])
    estimate = RunCombination({one: 3 * A, two: -B}, is_averaged=False).estimate(locations)
    effect = 3 * EFFECTS[0, :, 0] - EFFECTS[1, :, 1]
    variance = 9 * COVARIANCES[0, :, 0, 0] + COVARIANCES[1, :, 1, 1]
    assert_allclose(estimate.effect.ravel(), effect[locations])
    assert_allclose(estimate.covariance.ravel(), variance[locations])


def assert_combination(combination, weights, *, is_averaged):
    assert combination.is_averaged is is_averaged
    assert list(combination.weights) == list(weights)
    for run, expected in weights.items():
        assert_allclose(combination.weights[run], expected, atol=1e-12)


def test_a_run_that_cannot_estimate_a_contrast_alone_is_left_out_of_it():
    inputs = [RunCombination({"one": A, "two": A}), RunCombination({"two": B})]
    traced = trace_to_runs(inputs, np.diag([2.0, 4]), DIFFERENCE[None])
    assert_combination(traced, {"two": A - B / 4}, is_averaged=True)
    assert share_a_run(inputs)
    assert not share_a_run([RunCombination({"one": A}), RunCombination({"two": A})])


def test_between_runs_an_average_shares_its_weight_and_a_sum_does_not():
    average = RunCombination({"one": A, "two": B, "three": A})
    change = RunCombination({"three": B, "four": -B}, is_averaged=False)
    traced = trace_to_runs([average, change], np.diag([2.0, 4]), np.array([[6.0, -2]]))
    expected = {"one": A, "two": B, "three": A - B / 2, "four": B / 2}
    assert_combination(traced, expected, is_averaged=False)


def test_an_input_is_its_runs_maps_and_has_no_value_without_a_variance():
    run = write_runs()[1]
    inputs, maps = run_inputs(read_model(first()), [run])
    described = [(node_input.contrast, node_input.entities) for node_input in inputs["run"]]
    assert described == [(name, {"sub": "A", "run": "2"}) for name in "ab"]
    input_maps = maps[inputs["run"][1]]
    assert input_maps.runs == (run,)
    assert_combination(input_maps.traced, {run: B}, is_averaged=True)
    estimate = input_maps.read(np.array([1, 7]))
    assert estimate.dof == DOF
    assert_allclose(estimate.effect, [[np.nan], [EFFECTS[1, 7, 1]]], 1e-6)
    assert_allclose(estimate.covariance, [[[np.nan]], [[COVARIANCES[1, 7, 1, 1]]]], 1e-6)


def results_of(prefix, scans, *entries):
    files = tuple(RunFiles(bold=(scan,)) for scan in scans)
    return write_fit("sub-A", prefix=prefix, inputs=files, entries=[entry("a"), *entries])


def sources_of(all_results, *run_nodes):
    """By run node, each input's contrast, the prefix of its maps, and whether it is traced."""
    inputs, maps = run_inputs(read_model(*run_nodes), all_results)
    sources = {name: [] for name in inputs}
    for name, node_inputs in inputs.items():
        for node_input in node_inputs:
            (results,) = maps[node_input].runs
            is_traced = maps[node_input].traced is not None
            sources[name].append((node_input.contrast, results.prefix, is_traced))
    return sources


def test_each_run_counts_once_and_a_contrast_between_runs_comes_from_the_widest_results():
    between = entry("between", across_runs=True)
    all_results = [
        results_of("sub-A_ses-1_run-2_", "y"),
        results_of("sub-A_ses-1_run-1_", "x"),
        results_of("sub-A_ses-2_run-1_", "z"),
        results_of("sub-A_ses-2_", "z"),
        results_of("sub-A_ses-1_", "xy", between),
        results_of("sub-A_", "xyz", between),
        results_of("sub-A_ses-1_run-1_node-another_", "x"),
    ]
    runs = [("a", f"sub-A_{name}_", True) for name in ("ses-1_run-1", "ses-1_run-2", "ses-2_run-1")]
    assert sources_of(all_results, first()) == {"run": [("between", "sub-A_", False), *runs]}


def test_with_several_run_nodes_the_names_say_whose_a_result_is():
    prefixes = ["sub-A_", "sub-A_node-another_", "sub-A_node-byLoad_", "sub-A_node-run_"]
    all_results = [results_of(prefix, "x") for prefix in prefixes]
    sources = sources_of(all_results, first(), first() | {"Name": "by load"})
    assert sources == {"run": [("a", prefixes[3], True)], "by load": [("a", prefixes[2], True)]}
