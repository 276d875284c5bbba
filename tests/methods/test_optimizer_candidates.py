"""The optimizer's candidates and constraints, against Pendse et al. (2010) and cases by hand."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.errors import InputError
from nipype_dmopt.methods.optimizer import ready
from nipype_dmopt.methods.optimizer.candidates import Candidates, real_array
from nipype_dmopt.methods.optimizer.constraints import Constraints

from .optimizer_cases import VOLUMES, awkward_arrays

ARRAYS = awkward_arrays(count=4, n_contrasts=2)
FIXED = ARRAYS["designs"][0, :, :2]


@pytest.mark.parametrize(
    ("contrast", "n_contrasts"), [([1, -2, 0], 1), ([[1, -2, 0]] * 4, 1), ([[[1, -2, 0]] * 2], 2)]
)
def test_what_is_given_once_holds_for_every_candidate(contrast, n_contrasts):
    candidates = Candidates.of(ARRAYS["designs"], [0.7, 0.2, -0.4], contrast)
    assert candidates.contrasts.tolist() == [[[1, -2, 0]] * n_contrasts] * 4
    assert candidates.snr.tolist() == [[0.7, 0.2, -0.4]] * 4
    assert candidates.weights.tolist() == [1] * 4
    assert candidates.phi.tolist() == [0.5] * 4


def test_a_weight_may_be_zero_and_phi_may_be_at_either_end():
    ends = {"weights": [0, 0.3, 2, 1.5], "phi": [0.4, 0, 1, 0.2]}
    problem = Candidates.of(**ARRAYS | ends).problem()
    assert_allclose(problem.variance_weights, [0, 0, 4, 0.6])
    assert_allclose(problem.bias_weights, [0, 0.6, 0, 2.4])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"designs": FIXED}, r"'designs' .*\(11, 2\), where any × any × any is"),
        ({"designs": np.ones((4, 0, 3))}, r"'designs' is empty.*\(4, 0, 3\)"),
        ({"snr": [1, 2]}, r"'snr' .*\(2,\), where 4 × 3 or 3 is"),
        ({"snr": [[1, 2, 3], [1]]}, "'snr' .* ragged"),
        ({"snr": [1j, 2, 3]}, "'snr' .* real numbers"),
        ({"contrast": np.ones((2, 2, 3))}, "'contrast' has the shape"),
        ({"weights": [1, 2]}, "'weights' .* 4 or one number is"),
        ({"weights": [1, 2, -0.01, 1]}, "^'weights' must not be negative"),
        ({"weights": 0}, "^'weights' .* all zero"),
        ({"phi": [0.5, 0.5]}, "'phi' has the shape"),
        ({"phi": [0.5, 1.01, 0.5, 0.5]}, "^'phi' must be from 0 to 1"),
        ({"phi": [0.5, -0.01, 0.5, 0.5]}, "^'phi' must be from 0 to 1"),
        ({"phi": [1, 0, 0, 0], "weights": [0, 1, 1, 1]}, "^'phi' .* not all zero"),
        ({"snr": [1, 0, 1], "contrast": np.eye(2, 3)[None]}, "^Every candidate is null"),
        ({"contrast": np.ones((4, 0, 3))}, "^Every candidate is null"),
    ],
)
def test_unusable_candidates_are_refused_by_the_arrays_name(changes, words):
    with pytest.raises(InputError, match=words):
        Candidates.of(**ARRAYS | changes)


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e30])
def test_the_first_value_that_is_not_finite_is_located(value):
    with pytest.raises(InputError, match=r"'B' .* not finite, at index \(1, 2\)"):
        real_array([[1, 2, 3], [4, 5, value], [value, 8, 9]], "B", (3, None))


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.float32])
def test_any_real_numbers_become_double_precision(dtype):
    array = real_array(np.array([1, 0], dtype), "d", (2,))
    assert array.dtype == np.float64
    assert array.tolist() == [1, 0]


def test_the_best_variance_is_gauss_markovs_and_ignores_padding():
    designs = ARRAYS["designs"] * [1, 1e-3, 0]
    candidates = Candidates.of(**ARRAYS | {"designs": designs})
    estimators = ARRAYS["contrast"][:, :, :2] @ np.linalg.pinv(designs[:, :, :2])
    assert_allclose(candidates.best_variance, np.sum(estimators**2, axis=2), rtol=1e-7)


@pytest.mark.parametrize(
    ("choice", "emphasis", "k"), [("A", None, 1000), ("B", None, 100), ("A", 3.7, 3.7)]
)
def test_phi_solves_equation_52_or_54_and_a_null_model_gets_the_median(choice, emphasis, k):
    snr = ARRAYS["snr"] * [[1], [0], [1], [0.4]]
    candidates = Candidates.of(**ARRAYS | {"snr": snr})
    phi = candidates.with_phi(choice, emphasis).phi
    bias_term = (2 - 2 * phi) * np.sum(candidates.targets**2, axis=1)
    variance_term = 2 * phi * candidates.best_variance.sum(axis=1)
    if choice == "B":
        bias_term = np.sqrt(bias_term)
    responding = [0, 2, 3]
    assert_allclose(bias_term[responding], k * variance_term[responding])
    assert phi[1] == pytest.approx(np.median(phi[responding]))


# Ready-made candidates

BASE = np.array([[1, 7], [2, 5], [4, 6], [9, 2]])


def test_a_shifted_column_continues_at_its_ends_and_the_others_stay():
    designs = ready.shift_designs(BASE, np.array([-1, 0.5, 3]))
    assert_allclose(designs[:, :, 0], [[2, 4, 9, 9], [1, 1.5, 3, 6.5], [1, 1, 1, 1]])
    assert_allclose(designs[:, :, 1], [[7, 5, 6, 2]] * 3)


def test_shifted_designs_are_demeaned_after_the_shift():
    designs = ready.shift_designs(BASE, np.array([1, -2]), column=1, demean=True)
    assert_allclose(designs[:, :, 0], [[-3, -2, 0, 5]] * 2, atol=1e-12)
    assert_allclose(designs[:, :, 1], [[0.75, 0.75, -1.25, -0.25], [3, -1, -1, -1]])


@pytest.mark.parametrize("shifts", [[], [0, 4], [-4, 1]])
def test_shifts_must_stay_within_the_run(shifts):
    with pytest.raises(InputError, match="within the 4 volumes"):
        ready.shift_designs(BASE, np.array(shifts))


@pytest.mark.parametrize(
    ("start", "infusion"), [(1, [0, 0, 1, 2, 3, 3]), (4, [0, 0, 0, 0, 0, 1])], ids=["early", "last"]
)
def test_a_ramp_design_is_a_demeaned_ramp_and_drift(start, infusion):
    expected = np.column_stack([np.divide(infusion, 3), np.arange(6) / 5])
    assert_allclose(ready.ramp_design(6, start, 3), expected - expected.mean(axis=0), atol=1e-12)


def test_a_ramp_must_rise_within_the_run():
    with pytest.raises(InputError, match="volume 5, but there are only 6"):
        ready.ramp_design(6, 5, 3)


@pytest.mark.parametrize(("options", "snr"), [({}, 1), ({"snr": 2.3}, 2.3)])
def test_the_infusion_study_has_the_papers_seven_groups_of_candidates(options, snr):
    designs = ARRAYS["designs"][1:, :, :2]
    models = []
    for levels in [(1, 0.5), (-1, 0.5), (1, -0.5), (-1, -0.5)]:
        models += [(design, levels) for design in designs]
    models += [(FIXED, (0, 1)), (FIXED, (0, -1)), (FIXED, (0, 0))]
    candidates = ready.signed_candidates(designs, FIXED, **options)
    assert_allclose(candidates.designs, [design for design, _ in models])
    assert_allclose(candidates.snr / snr, [levels for _, levels in models])
    assert candidates.contrasts.tolist() == [[[1, 0]]] * 15


@pytest.mark.parametrize(("options", "snr"), [({}, 1), ({"snr": 2.3}, 2.3)])
def test_responses_peak_at_the_snr_and_have_a_null_model_apiece(options, snr):
    candidates = ready.response_candidates(np.array([[1, 5], [4, 2], [-2, -10]]), **options)
    assert_allclose(candidates.designs[:, :, 0], [[0.25, 1, -0.5], [1, 0.4, -2]] * 2)
    assert_allclose(candidates.snr[:, 0], [snr, snr, 0, 0])
    assert_allclose(candidates.targets[:, 0], [snr, snr, 0, 0])


# Constraints

GENERAL = Constraints(
    mixing=np.array([[1.0, 0.3], [-0.7, 0], [0, 2.1], [0.4, 0]]),
    fixed=FIXED,
    rules=np.array([[1.0, -1.3, 0, 0.2], [0, 0.6, 1.7, 0]]),
    values=np.array([[0.8], [-0.3]]),
)


def test_first_columns_pin_a_contrast_with_zeros_for_the_added_columns():
    constraints = Constraints.first_columns(FIXED, 4, np.array([[1.3], [-0.4]]))
    design, contrasts = constraints.enforce(np.full((VOLUMES, 4), 7.0), np.ones((4, 1)))
    assert_allclose(design, np.column_stack([FIXED, np.full((VOLUMES, 2), 7)]))
    assert_allclose(contrasts[:, 0], [1.3, -0.4, 0, 0], atol=1e-12)


def test_the_nearest_legal_design_and_contrast_are_equations_49_and_50():
    rng = np.random.default_rng(1)
    design = rng.normal(size=(VOLUMES, 4))
    contrast = rng.normal(size=(4, 1))
    mixing = GENERAL.mixing
    rules = GENERAL.rules
    design_move = (FIXED - design @ mixing) @ np.linalg.solve(mixing.T @ mixing, mixing.T)
    contrast_move = rules.T @ np.linalg.solve(rules @ rules.T, GENERAL.values - rules @ contrast)
    legal_design, legal_contrast = GENERAL.enforce(design, contrast)
    assert_allclose(legal_design, design + design_move)
    assert_allclose(legal_contrast, contrast + contrast_move)


def with_a_third_mixture(error):
    """`GENERAL` in large units, with a constraint that the others imply but for this `error`."""
    repeat = np.array([[1, 0, 0.5], [0, 1, -2]])
    fixed = 1e4 * FIXED @ repeat * [1, 1, 1 + error]
    return replace(GENERAL, mixing=GENERAL.mixing @ repeat, fixed=fixed)


def test_a_constraint_that_is_implied_to_within_rounding_is_dropped():
    constraints = with_a_third_mixture(error=1e-8).without_repeats()
    assert_allclose(constraints.mixing, GENERAL.mixing)
    assert_allclose(constraints.fixed, 1e4 * FIXED)


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (with_a_third_mixture(error=1e-5), "^The constraints ZA = B contradict"),
        (replace(GENERAL, fixed=FIXED[:, [1, 1]]), "^The fixed columns are collinear"),
        (replace(GENERAL, rules=GENERAL.rules[[0, 0]]), "^The constraints Cc = d contradict"),
        (
            Constraints.first_columns(FIXED, 3, np.zeros((2, 1))),
            r"no room for 1 independent, non-zero contrast\. Change",
        ),
        (Constraints.first_columns(FIXED, 3, np.ones((2, 2))), "^The constraints leave no .* 2 "),
    ],
)
def test_constraints_that_cannot_be_met_are_refused(constraints, words):
    with pytest.raises(InputError, match=words):
        constraints.without_repeats()
