"""A plan's thresholds, powers and sample sizes, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

from nipype_dmopt.errors import ExitCode, InputError
from nipype_dmopt.methods.effective.fitted import (
    chance_to_pass,
    group_power,
    needed_for_f,
    subjects_needed,
)
from nipype_dmopt.methods.effective.thresholds import (
    critical_t,
    length_factor,
    random_field_t,
    significant_t,
)
from nipype_dmopt.options.effective import ThresholdOptions

ALPHA = 0.003
DOF = 23
UNCORRECTED = ThresholdOptions(alpha=ALPHA)
WITH_POWER = ThresholdOptions(alpha=ALPHA, power=0.87)


def t_power(noncentrality, dof, alpha=ALPHA):
    return stats.nct.sf(stats.t.isf(alpha, dof), dof, noncentrality)


def f_power(root_noncentrality, dof, rank, alpha=ALPHA):
    return stats.ncf.sf(stats.f.isf(alpha, rank, dof), rank, dof, root_noncentrality**2)


@pytest.mark.parametrize(
    ("options", "p"),
    [
        ({}, stats.norm.sf(5.3)),
        ({"critical_z": 2.7}, stats.norm.sf(2.7)),
        ({"alpha": 0.03, "critical_z": 2.7}, 0.03),
        ({"alpha": 0.03, "bonferroni": 17}, 0.03 / 17),
    ],
)
def test_the_significant_t_has_the_tail_that_is_asked_for(options, p):
    threshold = significant_t(ThresholdOptions(**options), DOF)
    assert stats.t.sf(threshold, DOF) == pytest.approx(p, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    "options", [{"bonferroni": 9}, {"resels": 9}, {"alpha": 0.05, "bonferroni": 9, "resels": 9}]
)
def test_a_correction_needs_alpha_and_excludes_the_other(options):
    with pytest.raises(InputError, match="Give --alpha with one of") as refusal:
        significant_t(ThresholdOptions(**options), DOF)
    assert refusal.value.code == ExitCode.USAGE


@pytest.mark.parametrize(("resels", "dof"), [(370, 23), (1.3, 140), (41, 5)])
def test_a_random_fields_threshold_has_an_expected_euler_characteristic_of_alpha(resels, dof):
    """The densities are those of Worsley et al. (1996), in 0 and 3 dimensions."""
    t = significant_t(ThresholdOptions(alpha=0.04, resels=resels), dof)
    constant = np.sqrt(4 * np.log(2)) ** 3 / (4 * np.pi**2)
    density = constant * (t * t * (1 - 1 / dof) - 1) / np.sqrt(1 + t * t / dof) ** (dof - 1)
    assert stats.t.sf(t, dof) + resels * density == pytest.approx(0.04, rel=1e-7)


def test_a_random_fields_threshold_stays_above_the_peak_of_its_volume_term():
    assert np.sqrt(3) < random_field_t(0.4, 1.0, DOF) < 2


def test_a_random_field_on_three_degrees_of_freedom_has_no_threshold():
    with pytest.raises(InputError, match="no threshold at 3 degrees"):
        random_field_t(0.05, 2.0, 3)


def test_without_a_power_the_critical_t_is_the_significant_one():
    assert critical_t(UNCORRECTED, DOF) == pytest.approx(stats.t.isf(ALPHA, DOF))


@pytest.mark.parametrize("rank", [1, 2, 5])
@pytest.mark.parametrize(
    ("alpha", "power", "dof"), [(ALPHA, 0.87, DOF), (0.45, 0.9999, 9), (1e-6, 0.9999, 4)]
)
def test_the_needed_effect_has_the_power_that_is_asked_for(alpha, power, dof, rank):
    options = ThresholdOptions(alpha=alpha, power=power)
    if rank == 1:
        reached = t_power(critical_t(options, dof), dof, alpha)
    else:
        reached = f_power(needed_for_f(options, dof, rank), dof, rank, alpha)
    assert reached == pytest.approx(power, rel=1e-7)


def test_without_a_power_an_f_test_is_given_an_even_chance():
    assert f_power(needed_for_f(UNCORRECTED, DOF, 3), DOF, 3) == pytest.approx(0.5)


def test_a_test_that_passes_half_of_all_noise_needs_no_effect():
    options = ThresholdOptions(alpha=0.5, power=0.5)
    assert critical_t(options, DOF) == pytest.approx(0, abs=1e-6)
    assert needed_for_f(options, DOF, 3) == pytest.approx(0, abs=1e-6)


def test_the_chance_to_pass_is_that_of_the_noncentral_t_or_f():
    assert chance_to_pass(2.6, UNCORRECTED, DOF) == pytest.approx(t_power(2.6, DOF))
    assert chance_to_pass(2.6, UNCORRECTED, DOF, 2) == pytest.approx(f_power(2.6, DOF, 2))
    assert chance_to_pass(2.6, UNCORRECTED, DOF, 3) == pytest.approx(f_power(2.6, DOF, 3))


@pytest.mark.parametrize("rank", [1, 3])
def test_an_effect_far_beyond_the_threshold_is_sure_to_pass(rank):
    for noncentrality in np.geomspace(15, 1e12, 60):
        assert chance_to_pass(noncentrality, UNCORRECTED, 190, rank) == pytest.approx(1)


@pytest.mark.parametrize("expected_t", [0.013, 1.9, 5.7])
def test_a_run_that_is_lengthened_by_the_factor_has_the_power(expected_t):
    factor = length_factor(expected_t, WITH_POWER, DOF)
    assert t_power(expected_t * np.sqrt(factor), DOF * factor) == pytest.approx(0.87)


@pytest.mark.parametrize(("dof", "factor"), [(DOF, 8 / DOF), (5, 1)])
def test_no_run_is_shortened_to_under_eight_degrees_of_freedom(dof, factor):
    assert length_factor(40.0, WITH_POWER, dof) == pytest.approx(factor)


@pytest.mark.parametrize("margin", [0.999, 1.001])
def test_lengths_are_sought_between_eight_and_ten_million_degrees_of_freedom(margin):
    for_shortest = stats.t.isf(ALPHA, 8) * np.sqrt(DOF / 8)
    shortest = length_factor(margin * for_shortest, UNCORRECTED, DOF)
    assert (shortest > 1.0001 * 8 / DOF) == (margin < 1)
    for_longest = stats.t.isf(ALPHA, 1e7) * np.sqrt(DOF / 1e7)
    longest = length_factor(margin * for_longest, UNCORRECTED, DOF)
    assert np.isinf(longest) == (margin < 1)


def test_a_groups_power_is_that_of_a_one_sample_t_test_of_either_sign():
    expected = t_power(0.7 / 1.3 * np.sqrt(17), 16)
    assert group_power(0.7, 1.3, 17, UNCORRECTED) == pytest.approx(expected)
    assert group_power(-0.7, 1.3, 17, UNCORRECTED) == pytest.approx(expected)


@pytest.mark.parametrize("effect", [0.9, 1.15, 1.7, 2.9, 11.0])
@pytest.mark.parametrize(("options", "power"), [(UNCORRECTED, 0.8), (WITH_POWER, 0.87)])
def test_the_subjects_needed_are_the_fewest_with_the_power(effect, options, power):
    sizes = np.arange(2, 60)
    powers = t_power(effect / 1.3 * np.sqrt(sizes), sizes - 1)
    assert subjects_needed(effect, 1.3, options) == sizes[powers >= power].min()


def test_a_huge_effect_needs_two_subjects_or_five_for_a_random_field():
    assert subjects_needed(900.0, 1.3, UNCORRECTED) == 2
    assert subjects_needed(900.0, 1.3, ThresholdOptions(alpha=0.05, resels=3)) == 5


def test_no_study_has_enough_subjects_for_a_tiny_effect():
    assert subjects_needed(1e-3, 1.3, UNCORRECTED) is None
