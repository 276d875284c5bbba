"""The critical t, and power by the non-central t (Appendix A)."""

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ...errors import ExitCode, InputError
from ...options.effective import ThresholdOptions


def _t_with_tail(probability: float, dof: float) -> float:
    return float(-special.stdtrit(dof, probability))


def random_field_t(alpha: float, resels: float, dof: float) -> float:
    """The t at which a 3D t field's expected Euler characteristic is `alpha`. On ν = `dof`:

        P(T > t) + resels·(4 ln 2)^1.5/(2π)²·(1 + t²/ν)^((1 − ν)/2)·((ν − 1)t²/ν − 1)

    These are the point and volume terms of Worsley et al. (1996, Hum Brain Mapp 4:58).
    """

    def excess(t: float) -> float:
        density = (1 + t**2 / dof) ** ((1 - dof) / 2) * ((dof - 1) / dof * t**2 - 1)
        volume = resels * (4 * np.log(2)) ** 1.5 / (2 * np.pi) ** 2
        return float(special.stdtr(dof, -t) + volume * density - alpha)

    if excess(1e6) > 0:
        raise InputError(f"Random field theory has no threshold at {dof:g} degrees of freedom.")
    return brentq(excess, 1.8, 1e6) if excess(1.8) > 0 else max(_t_with_tail(alpha, dof), 1.8)


def significant_t(options: ThresholdOptions, dof: float) -> float:
    """The t at which an estimate is significant."""
    if (options.bonferroni and options.resels) or (
        options.alpha is None and (options.bonferroni or options.resels)
    ):
        raise InputError("Give --alpha with one of --bonferroni and --resels.", ExitCode.USAGE)
    if options.alpha is None:
        return _t_with_tail(special.ndtr(-options.critical_z), dof)
    if options.resels:
        return random_field_t(options.alpha, options.resels, dof)
    return _t_with_tail(options.alpha / (options.bonferroni or 1), dof)


def power_of(expected_t: float, threshold: float, dof: float) -> float:
    """The chance that t exceeds `threshold` when its non-centrality is `expected_t`."""
    missed = special.nctdtr(dof, expected_t, threshold)
    return float(expected_t > threshold) if np.isnan(missed) else float(1 - missed)


def critical_t(options: ThresholdOptions, dof: float) -> float:
    """The paper's t_c: the significant t, raised until the power is as asked.

    >>> round(critical_t(ThresholdOptions(alpha=0.05, resels=500, power=0.8), 190), 1)
    5.5
    """
    threshold, power = significant_t(options, dof), options.power
    if power is None:
        return threshold
    return brentq(lambda t: power_of(t, threshold, dof) - power, -1, 5 * threshold + 10)


def length_factor(expected_t: float, options: ThresholdOptions, dof: float) -> float:
    """By how much to lengthen a run, with more of the same design, for t to reach t_c."""

    def margin(log_factor: float) -> float:
        factor = np.exp(log_factor)
        return float(expected_t * np.sqrt(factor) - critical_t(options, dof * factor))

    low, high = np.log(min(8 / dof, 1.0)), np.log(1e7 / dof)
    if margin(low) >= 0 or margin(high) < 0:
        return float(np.exp(low)) if margin(low) >= 0 else np.inf
    return float(np.exp(brentq(margin, low, high)))
