"""Describe a fitted shape as shape.json has it."""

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
_SUSPICIOUS_SHIFT = 2.5  # seconds; more than healthy responses differ by
_OR_MOVEMENT = " If subjects speak or move in each trial, learn from the cortex with --learn-mask."
_OR_DURATIONS = " Activity that outlasts the events' durations looks the same."
_NOTABLE = 0.25  # instant locations for each that responds
_NOTABLE_ECHO = 0.5  # so it is more likely than not
_FEWEST_INSTANT = 3  # locations, so that one or two by chance bring no warning


def plain_curve(times: Array, response: Array, reason: str | None = None) -> Curve:
    peak, width, undershoot = describe_curve(times, response)
    return Curve(
        used=reason is None,
        reason=reason,
        response=response,
        time_to_peak=peak,
        width=width,
        undershoot=undershoot,
    )


def usual_response(basis: SplineBasis) -> Array:
    return canonical().trial(basis.times, basis.duration)[:, 0]


def why_not(
    shape: ShapeEstimate | None, log_factor: float, *, needs_evidence: bool = True
) -> str | None:
    if shape is None or needs_evidence and not data_weight(log_factor):
        return (
            f"The data give no evidence of a response to learn from (z = {as_z(log_factor):z.1f}, "
            f"and {LEAST_EVIDENCE:g} is needed), {FALLBACK}."
        )
    if not shape.converged:
        return f"The shape did not converge in the {len(shape.trace)} allowed steps, {FALLBACK}."
    return None


def learned_curve(
    shape: ShapeEstimate,
    basis: SplineBasis,
    duration: float,
    options: AdaptiveOptions,
    reason: str | None = None,
    fallback: Array | None = None,
) -> Curve:
    """The shape in the usual units, with a 95 % band. With a `reason`, `fallback` is in use."""
    rising, shift = basis.orient(shape.coefficients, duration)
    covariance_root = (
        np.zeros((basis.size, 1)) if shape.covariance_root is None else shape.covariance_root
    )
    noise = np.random.default_rng(options.seed).normal(
        size=(covariance_root.shape[1], options.bootstrap)
    )
    every = np.column_stack([rising, rising[:, None] + covariance_root @ noise])
    curve, *draws = (basis.curves(every) * unit_scale(basis.response.combine(every), duration)).T
    reach = 1.96 * np.sqrt(np.mean((draws - curve) ** 2, axis=0))
    in_use = curve if reason is None else usual_response(basis) if fallback is None else fallback
    return replace(
        plain_curve(basis.times, in_use, reason),
        shift=shift,
        penalty=shape.penalty,
        converged=shape.converged,
        trace=shape.trace,
        learned=curve,
        lower=curve - reach,
        upper=curve + reach,
    )


def shift_warnings(whole: Curve) -> list[str]:
    shift = whole.shift or 0.0
    if whole.reason or abs(shift) <= _SUSPICIOUS_SHIFT:
        return []
    side, or_else = ("later", _OR_DURATIONS) if shift > 0 else ("earlier", _OR_MOVEMENT)
    return [
        f"The learned response comes about {abs(shift):.1f} s {side} than the canonical one, "
        "which suggests that the onsets are shifted. "
        f"Check for discarded volumes, and the slice-timing reference.{or_else}"
    ]


def shape_warnings(whole: Curve, parcels: dict[int, Curve]) -> list[str]:
    notes = shift_warnings(whole)
    if whole.reason:
        notes.append(("Outside the parcels: " if parcels else "") + whole.reason)
    if unused := [label for label, curve in parcels.items() if not curve.used]:
        notes.append(
            f"{len(unused)} of {len(parcels)} parcels keep the common shape; shape.json says why."
        )
    return notes


def instant_warnings(instant: int, responding: int) -> list[str]:
    if instant < max(_NOTABLE * responding, _FEWEST_INSTANT):
        return []
    return [
        f"{instant:,} locations change in the very instant of the events, beside {responding:,} "
        "that respond. That is no haemodynamic response but an artefact, as from speech or other "
        "movement, so they were left out of learning. Their effects are not to be trusted. To be "
        "sure of the shape, learn it from the tissue that matters with --learn-mask."
    ]


def echo_warnings(shares: Array) -> list[str]:
    """Where much of the `shares` (of the library's delays × forms) is that of an echo."""
    by_form = shares.reshape(-1, len(ECHO_LAGS)).sum(axis=0) * (ECHO_LAGS > 0)
    if by_form.sum() < _NOTABLE_ECHO:
        return []
    return [
        f"A second response follows the trials' by about {by_form @ ECHO_LAGS / by_form.sum():.0f} "
        "s, as if an event such as feedback were missing from the model. It was left out of what "
        "was learned, but may still bias the effects. If there is such an event, add it."
    ]


def lag_warnings(lags: Sequence[ConditionLag]) -> list[str]:
    return [
        f"Condition {lag.condition!r} responds about {abs(lag.seconds):.1f} s "
        f"{'later' if lag.seconds > 0 else 'earlier'} than {listing(lag.others, 4)}, in "
        f"{lag.share:.0%} of the locations that respond most. They share one response, so the "
        "weaker one's effect is too small there, and their difference is biased. Check its onsets "
        "and durations. `dmopt compare --test` lets conditions differ in shape."
        for lag in lags
    ]


def for_a_parcel(reason: str | None) -> str | None:
    return reason and reason.replace(FALLBACK, "so the parcel keeps the common shape")
