"""How a design performs on the candidates, against least squares and the non-central t."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nipype_dmopt.methods.optimizer.candidates import Candidates
from nipype_dmopt.methods.optimizer.diagnostics import Performance

from .optimizer_cases import VOLUMES, awkward_arrays, leftover

ARRAYS = awkward_arrays(count=5, n_contrasts=2)
ARRAYS["snr"][3] = 0
CANDIDATES = Candidates.of(**ARRAYS)
DESIGN = ARRAYS["designs"].mean(axis=0)
CONTRAST = np.array([0.2, 1.4, -0.3])
ESTIMATOR = CONTRAST @ np.linalg.pinv(DESIGN)
DOF = VOLUMES - 3
PERFORMANCE = Performance(CANDIDATES, DESIGN, CONTRAST, contrast_index=1)


def estimates_and_t(data):
    """Least squares on volumes × any."""
    estimates = ESTIMATOR @ data
    noise_variances = np.sum(leftover(data, DESIGN) ** 2, axis=0) / DOF
    return estimates, estimates / np.sqrt(noise_variances * (ESTIMATOR @ ESTIMATOR))


@pytest.mark.parametrize(("options", "index"), [({}, 0), ({"contrast_index": 1}, 1)])
def test_the_table_has_equations_31_to_39(options, index):
    table = Performance(CANDIDATES, DESIGN, CONTRAST, **options).table()
    for number, true_design in enumerate(ARRAYS["designs"]):
        true_contrast = ARRAYS["contrast"][number, index]
        signal = true_design @ ARRAYS["snr"][number]
        target = true_contrast @ ARRAYS["snr"][number]
        variance_bias = np.sum(leftover(signal, DESIGN) ** 2) / DOF
        variance = (1 + variance_bias) * np.sum(ESTIMATOR**2)
        best_variance = np.sum((true_contrast @ np.linalg.pinv(true_design)) ** 2)
        assert {name: column[number] for name, column in table.items()} == pytest.approx(
            {
                "target": target,
                "contrast_bias": (ESTIMATOR @ signal - target) / (target or 1),
                "variance_bias": variance_bias,
                "variance_change": variance / best_variance - 1,
                "t_bound": ESTIMATOR @ signal / np.sqrt(variance),
            }
        )


@pytest.mark.filterwarnings("error")
def test_a_candidate_with_no_contrast_has_an_absolute_bias_and_is_its_own_null():
    candidates = Candidates.of(ARRAYS["designs"][:2], [0.7, 0.2, -0.4], [[1, 0, 0], [0, 0, 0]])
    performance = Performance(candidates, DESIGN, CONTRAST)
    signal = ARRAYS["designs"][1] @ [0.7, 0.2, -0.4]
    assert performance.table()["contrast_bias"][1] == pytest.approx(ESTIMATOR @ signal)
    assert performance.table()["variance_change"][1] == np.inf
    assert_allclose(performance.null_signals()[:, 1], signal)


def test_monte_carlo_is_least_squares_on_the_signal_plus_white_noise():
    noise = np.random.default_rng(1).standard_normal((VOLUMES, 37))
    summary = PERFORMANCE.monte_carlo(37, np.random.default_rng(1))
    for number, signal in enumerate(CANDIDATES.signals.T):
        estimates, t_values = estimates_and_t(signal[:, None] + noise)
        assert {name: column[number] for name, column in summary.items()} == pytest.approx(
            {
                "simulated_mean": estimates.mean(),
                "simulated_sd": estimates.std(),
                "simulated_t": t_values.mean(),
            }
        )


@pytest.mark.parametrize("draws", [1, 1001])
def test_a_simulation_has_as_many_different_draws_as_were_asked_for(draws):
    estimates, t_values = PERFORMANCE.simulate(CANDIDATES.signals, draws, np.random.default_rng(1))
    assert estimates.shape == t_values.shape == (draws, 5)
    assert len(set(estimates[:, 0])) == draws


def test_a_null_signal_has_the_nearest_coefficients_whose_contrast_is_zero():
    expected = []
    for design, snr, contrasts in zip(
        ARRAYS["designs"], ARRAYS["snr"], ARRAYS["contrast"], strict=True
    ):
        expected.append(design @ leftover(snr, contrasts[1:].T))
    assert_allclose(PERFORMANCE.null_signals().T, expected, atol=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_roc_curves_are_those_of_the_most_biased_candidate_that_responds(sign):
    # The design fits them all. The first is null, the second unbiased, the third 30 % too low.
    designs = [DESIGN[:, [1, 0, 2]], DESIGN, DESIGN * [0.7, 1, 1]]
    snr = [[0, 5, 0], [1, 0.3, 0], [sign * 0.45, 0.8, -0.6]]
    performance = Performance(Candidates.of(designs, snr, [1, 0, 0]), DESIGN, np.eye(3)[0])
    curves = performance.roc(8000, np.random.default_rng(0))
    thresholds = curves["threshold"]
    expected_t = 0.7 * 0.45 / np.linalg.norm(np.linalg.pinv(DESIGN)[0])
    assert_allclose(curves["false_positive_rate"], np.arange(101) / 100)
    assert_allclose(stats.t.sf(thresholds, DOF), curves["false_positive_rate"], atol=0.02)
    for strength in (1, 2, 3):
        power = stats.nct.sf(thresholds[1:-1], DOF, strength * expected_t)
        assert_allclose(curves[f"true_positive_rate_{strength}x"][1:-1], power, atol=0.02)


def test_a_roc_curve_of_a_negative_effect_has_thresholds_from_its_own_biased_null():
    candidates = Candidates.of(DESIGN[None], [-0.45, 0.3, 0], [1, 0, 0])
    curves = Performance(candidates, DESIGN, CONTRAST).roc(8000, np.random.default_rng(0))
    null_t = 0.3 * CONTRAST[1] / np.linalg.norm(ESTIMATOR)
    effect_t = -0.45 * CONTRAST[0] / np.linalg.norm(ESTIMATOR)
    below = -curves["threshold"][5:-5]
    false_positives = stats.nct.cdf(below, DOF, null_t)
    true_positives = stats.nct.cdf(below, DOF, null_t + 2 * effect_t)
    assert_allclose(curves["false_positive_rate"][5:-5], false_positives, atol=0.02)
    assert_allclose(curves["true_positive_rate_2x"][5:-5], true_positives, atol=0.02)


@pytest.mark.parametrize("size", [0, 1, 300])
@pytest.mark.parametrize(
    ("in_estimate", "in_residuals", "is_central"),
    [(0, 0, True), (0.65, 0.65, True), (1.1, 0, False), (0, 1.1, False), (0.8, 0.8, False)],
)
def test_t_is_central_unless_over_a_millionth_of_a_null_signal_strays(
    size, in_estimate, in_residuals, is_central
):
    measured, fitted, unfitted = np.linalg.qr(DESIGN)[0].T
    stray = 1e-6 * (1 + size) * (in_estimate * measured + in_residuals * unfitted)
    designs = [np.column_stack([measured, null]) for null in (size * fitted + stray, 900 * fitted)]
    candidates = Candidates.of(designs, [0.4, 1], [1, 0])
    performance = Performance(candidates, np.column_stack([7 * measured, fitted]), np.eye(2)[0])
    assert performance.is_central() is is_central
