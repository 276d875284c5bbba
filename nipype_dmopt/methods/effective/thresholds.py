"""The critical t, and power by the non-central t (Smith et al. 2007, Appendix A).

The *significant* t is the test's threshold. The *critical* t, t_c in that paper, is the expected t
at which the test has the power that is asked for. If none is asked for, the two are equal.
"""

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ...errors import ExitCode, InputError
from ...options.effective import ThresholdOptions

# The range in which a random field's threshold is sought. The volume term peaks near √3, and below
# that it no longer stands for a tail probability.
_LOWEST_FIELD_T = 1.8
_HIGHEST_FIELD_T = 1e6
# The range of degrees of freedom in which a run's length is sought; both are round choices.
_SHORTEST_RUN_DOF = 8
_LONGEST_RUN_DOF = 1e7


def _t_with_tail(probability: float, dof: float) -> float:
    """The t whose upper tail has this `probability`."""
    return float(-special.stdtrit(dof, probability))


def random_field_t(alpha: float, resels: float, dof: float) -> float:
    """The t at which a 3D t field's expected Euler characteristic is `alpha`.

    On ν = `dof`, that is

        P(T > t) + resels·(4 ln 2)^1.5/(2π)²·(1 + t²/ν)^((1 − ν)/2)·((ν − 1)t²/ν − 1)

    These are the point and volume terms of Worsley et al. (1996, Hum Brain Mapp 4:58).
    """
    roughness = (4 * np.log(2)) ** 1.5  # of a field whose smoothness is one resel
    volume = resels * roughness / (2 * np.pi) ** 2

    def above_alpha(t: float) -> float:
        decay = (1 + t**2 / dof) ** ((1 - dof) / 2)
        polynomial = (dof - 1) / dof * t**2 - 1
        density = decay * polynomial
        point_term = special.stdtr(dof, -t)
        return float(point_term + volume * density - alpha)

    if above_alpha(_HIGHEST_FIELD_T) > 0:
        raise InputError(f"Random field theory has no threshold at {dof:g} degrees of freedom.")
    if above_alpha(_LOWEST_FIELD_T) > 0:
        return brentq(above_alpha, _LOWEST_FIELD_T, _HIGHEST_FIELD_T)
    return max(_t_with_tail(alpha, dof), _LOWEST_FIELD_T)


def significant_t(options: ThresholdOptions, dof: float) -> float:
    """The t at which an estimate is significant."""
    has_both_corrections = options.bonferroni and options.resels
    has_correction = options.bonferroni or options.resels
    if has_both_corrections or (has_correction and options.alpha is None):
        raise InputError("Give --alpha with one of --bonferroni and --resels.", ExitCode.USAGE)
    if options.alpha is None:
        return _t_with_tail(special.ndtr(-options.critical_z), dof)
    if options.resels:
        return random_field_t(options.alpha, options.resels, dof)
    n_tests = options.bonferroni or 1
    return _t_with_tail(options.alpha / n_tests, dof)


def power_of(expected_t: float, threshold: float, dof: float) -> float:
    """The chance that t exceeds `threshold` when its non-centrality is `expected_t`."""
    p_missed = special.nctdtr(dof, expected_t, threshold)
    if np.isnan(p_missed):  # SciPy can fail far in a tail, where the chance is all but 0 or 1
        return float(expected_t > threshold)
    return float(1 - p_missed)


def ample_noncentrality(threshold: float, rank: int = 1) -> float:
    """An upper end for the search for an expected t, or for the root of an F's non-centrality.

    `rank` is the number of the F's rows. The factors are round and generous. They need only give
    more power than can be asked for.
    """
    return 5 * threshold + 10 * rank


def critical_t(options: ThresholdOptions, dof: float) -> float:
    """The paper's t_c: the significant t, raised until the power is as asked.

    >>> round(critical_t(ThresholdOptions(alpha=0.05, resels=500, power=0.8), 190), 1)
    5.5
    """
    threshold = significant_t(options, dof)
    power = options.power
    if power is None:
        return threshold

    def excess_power(expected_t: float) -> float:
        return power_of(expected_t, threshold, dof) - power

    # The search starts below 0, where the power is under any that can be asked for.
    return brentq(excess_power, -1, ample_noncentrality(threshold))


def length_factor(expected_t: float, options: ThresholdOptions, dof: float) -> float:
    """By how much to lengthen a run, with more of the same design, for t to reach t_c.

    The degrees of freedom grow by the factor, and t by its root. Infinite if no run would do.
    """

    def margin(log_factor: float) -> float:
        factor = np.exp(log_factor)
        longer_t = expected_t * np.sqrt(factor)
        return float(longer_t - critical_t(options, dof * factor))

    lowest = np.log(min(_SHORTEST_RUN_DOF / dof, 1.0))
    highest = np.log(_LONGEST_RUN_DOF / dof)
    if margin(lowest) >= 0:
        return float(np.exp(lowest))
    if margin(highest) < 0:
        return np.inf
    return float(np.exp(brentq(margin, lowest, highest)))
