"""Describe a fitted shape as shape.json has it.

A *shape* is one HRF that many locations share, learned by AdaptiveSPM. The *whole* is the shape for
all locations, and a parcel may have another. A `Curve` is the record of one, sampled at the spline
basis's times, in seconds. The warnings about learned responses are here too. See "AdaptiveSPM" in
docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import listing
from ...io.stored.shapes import Curve
from ...methods.adaptive.alternate import ShapeEstimate
from ...methods.adaptive.condition_lags import ConditionLag
from ...methods.adaptive.evidence import LEAST_EVIDENCE, as_z, data_weight
from ...model.hrf import canonical, unit_scale
from ...model.library import ECHO_LAGS
from ...model.splines import SplineBasis, describe_curve
from ...options.adaptive import AdaptiveOptions

FALLBACK = "so the analysis falls back to the canonical HRF"
_OR_MOVEMENT = " If subjects speak or move in each trial, learn from the cortex with --learn-mask."
_OR_DURATIONS = " Activity that outlasts the events' durations looks the same."

_BAND_Z = 1.96  # SDs to either side, for a normal 95 % interval
_SUSPICIOUS_SHIFT = 2.5  # seconds; more than healthy responses differ by
_NOTABLE_INSTANT = 0.25  # instant locations for each that responds; a round choice
_FEWEST_INSTANT = 3  # locations, so that one or two by chance bring no warning
_NOTABLE_ECHO = 0.5  # a probability, so that an echo is more likely than not
_MOST_NAMED = 4  # conditions in one warning, to keep it short


def plain_curve(times: Array, response: Array, reason: str | None = None) -> Curve:
    """Describe the response in use. A `reason` says why it is not one that was learned."""
    time_to_peak, width, undershoot = describe_curve(times, response)
    return Curve(
        used=reason is None,
        reason=reason,
        response=response,
        time_to_peak=time_to_peak,
        width=width,
        undershoot=undershoot,
    )


def canonical_curve(basis: SplineBasis) -> Array:
    """Return the canonical HRF at the basis's times, or its response to the basis's whole trial."""
    return canonical().trial(basis.times, basis.duration)[:, 0]


def fallback_reason(
    shape: ShapeEstimate | None, log_factor: float, *, needs_evidence: bool = True
) -> str | None:
    """Say why a learned shape is not to be used, or return None if it is.

    `log_factor` is the log Bayes factor that the data hold any response.
    """
    if shape is None or (needs_evidence and not data_weight(log_factor)):
        return (
            f"The data give no evidence of a response to learn from (z = {as_z(log_factor):z.1f}, "
            f"and {LEAST_EVIDENCE:g} is needed), {FALLBACK}."
        )
    if not shape.converged:
        return f"The shape did not converge in the {len(shape.trace)} allowed steps, {FALLBACK}."
    return None


def reason_for_a_parcel(reason: str | None) -> str | None:
    """Reword a `fallback_reason` for a parcel, which falls back to the common shape."""
    if not reason:
        return reason
    return reason.replace(FALLBACK, "so the parcel keeps the common shape")


def _curve_and_half_width(
    coefficients: Array,
    covariance_root: Array | None,
    basis: SplineBasis,
    duration: float,
    options: AdaptiveOptions,
) -> tuple[Array, Array]:
    """Return a shape's curve at the basis's times, and the half width of its pointwise 95 % band.

    The `coefficients` (splines) have the covariance R·Rᵀ, where R is `covariance_root` (splines ×
    any). Scaling a curve to the usual unit is not linear, so the band is simulated. Each draw is
    coefficients + R·(standard normal noise), scaled by itself, and

        half width = 1.96·√(mean over the draws of (draw − curve)²)
    """
    if covariance_root is None:
        covariance_root = np.zeros((basis.size, 1))
    rng = np.random.default_rng(options.seed)
    noise = rng.normal(size=(covariance_root.shape[1], options.bootstrap))
    drawn_coefficients = coefficients[:, None] + covariance_root @ noise
    all_coefficients = np.column_stack([coefficients, drawn_coefficients])
    scales = unit_scale(basis.response.combine(all_coefficients), duration)
    curve, *draws = (basis.curves(all_coefficients) * scales).T
    mean_square = np.mean((draws - curve) ** 2, axis=0)
    return curve, _BAND_Z * np.sqrt(mean_square)


def learned_curve(
    shape: ShapeEstimate,
    basis: SplineBasis,
    duration: float,
    options: AdaptiveOptions,
    reason: str | None = None,
    fallback: Array | None = None,
) -> Curve:
    """Describe a learned shape in the usual units, with a 95 % band.

    `duration` is the typical trial's, in seconds, which sets the unit ("Units" in docs/outputs.md).
    With a `reason`, the response in use is the `fallback`, or else the canonical HRF.
    """
    coefficients, shift = basis.orient(shape.coefficients, duration)
    curve, half_width = _curve_and_half_width(
        coefficients, shape.covariance_root, basis, duration, options
    )
    if reason is None:
        in_use = curve
    elif fallback is None:
        in_use = canonical_curve(basis)
    else:
        in_use = fallback
    return replace(
        plain_curve(basis.times, in_use, reason),
        shift=shift,
        penalty=shape.penalty,
        converged=shape.converged,
        trace=shape.trace,
        learned=curve,
        lower=curve - half_width,
        upper=curve + half_width,
    )


def shift_warnings(whole: Curve) -> list[str]:
    """Warn where the learned response is so early or late that the onsets are likely wrong."""
    shift = whole.shift or 0.0
    if whole.reason or abs(shift) <= _SUSPICIOUS_SHIFT:
        return []
    if shift > 0:
        direction = "later"
        other_cause = _OR_DURATIONS
    else:
        direction = "earlier"
        other_cause = _OR_MOVEMENT
    return [
        f"The learned response comes about {abs(shift):.1f} s {direction} than the canonical one, "
        "which suggests that the onsets are shifted. "
        f"Check for discarded volumes, and the slice-timing reference.{other_cause}"
    ]


def shape_warnings(whole: Curve, parcels: dict[int, Curve]) -> list[str]:
    """Warn of a suspicious shift, and of the whole or any parcels having no learned shape."""
    notes = shift_warnings(whole)
    if whole.reason and parcels:
        notes.append(f"Outside the parcels: {whole.reason}")
    elif whole.reason:
        notes.append(whole.reason)
    unused = [curve for curve in parcels.values() if not curve.used]
    if unused:
        notes.append(
            f"{len(unused)} of {len(parcels)} parcels keep the common shape; shape.json says why."
        )
    return notes


def instant_warnings(instant: int, responding: int) -> list[str]:
    """Warn where many locations change with the events themselves, too soon for blood flow.

    `instant` counts those locations, and `responding` those with a haemodynamic response.
    """
    if instant < max(_NOTABLE_INSTANT * responding, _FEWEST_INSTANT):
        return []
    return [
        f"{instant:,} locations change in the very instant of the events, beside {responding:,} "
        "that respond. That is no haemodynamic response but an artefact, as from speech or other "
        "movement, so they were left out of learning. Their effects are not to be trusted. To be "
        "sure of the shape, learn it from the tissue that matters with --learn-mask."
    ]


def echo_warnings(shares: Array) -> list[str]:
    """Warn of an *echo*: the response to a later event that is missing from the model.

    `shares` are the probabilities of the plausible responses in model/library.py, as delays × forms
    or flattened. A form is a response's course apart from its delay, and some forms have an echo.
    """
    shares_by_form = shares.reshape(-1, len(ECHO_LAGS)).sum(axis=0)
    is_echo = ECHO_LAGS > 0
    echo_shares = shares_by_form * is_echo
    if echo_shares.sum() < _NOTABLE_ECHO:
        return []
    mean_lag = echo_shares @ ECHO_LAGS / echo_shares.sum()
    return [
        f"A second response follows the trials' by about {mean_lag:.0f} "
        "s, as if an event such as feedback were missing from the model. It was left out of what "
        "was learned, but may still bias the effects. If there is such an event, add it."
    ]


def lag_warnings(lags: Sequence[ConditionLag]) -> list[str]:
    """Warn of each condition that responds earlier or later than those that share its shape."""
    notes = []
    for lag in lags:
        direction = "later" if lag.seconds > 0 else "earlier"
        notes.append(
            f"Condition {lag.condition!r} responds about {abs(lag.seconds):.1f} s {direction} than "
            f"{listing(lag.others, _MOST_NAMED)}, in {lag.share:.0%} of the locations that respond "
            "most. They share one response, so the weaker one's effect is too small there, and "
            "their difference is biased. Check its onsets and durations. `dmopt compare --test` "
            "lets conditions differ in shape."
        )
    return notes
