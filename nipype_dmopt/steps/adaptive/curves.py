"""Describe a fitted shape as shape.json has it."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...io.stored.shapes import Curve
from ...methods.adaptive.alternate import Shape
from ...methods.adaptive.evidence import LEAST_EVIDENCE
from ...model.hrf import Response, canonical, unit_scale
from ...model.splines import SplineBasis, describe_curve
from ...options.adaptive import AdaptiveOptions

FALLBACK = "so the analysis falls back to the canonical HRF"
_SUSPICIOUS_SHIFT = 2.5  # seconds; more than healthy responses differ by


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


def oriented(shape: Shape, basis: SplineBasis, duration: float) -> Response:
    """The response that rises. A negative one shows as negative effects."""
    return basis.response.combine(basis.orient(shape.coefficients, duration)[0])


def why_not(shape: Shape | None, z: float, trust: float) -> str | None:
    if shape is None or not trust:
        return (
            f"Held-out data give no evidence of a response to learn from (z = {z:.1f}, "
            f"and {LEAST_EVIDENCE:g} is needed), {FALLBACK}."
        )
    if not shape.converged:
        return f"The shape did not converge in the {len(shape.trace)} allowed steps, {FALLBACK}."
    return None


def learned_curve(
    shape: Shape,
    basis: SplineBasis,
    duration: float,
    options: AdaptiveOptions,
    reason: str | None = None,
    fallback: Array | None = None,
) -> Curve:
    """The shape in the usual units, with a 95 % band. With a `reason`, `fallback` is in use."""
    rising, shift = basis.orient(shape.coefficients, duration)
    spread = np.zeros((basis.size, 1)) if shape.spread is None else shape.spread
    noise = np.random.default_rng(options.seed).normal(size=(spread.shape[1], options.bootstrap))
    every = np.column_stack([rising, rising[:, None] + spread @ noise])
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


def shape_warnings(whole: Curve, parcels: dict[int, Curve]) -> list[str]:
    notes, shift = [], whole.shift or 0.0
    if whole.reason:
        notes.append(("Outside the parcels: " if parcels else "") + whole.reason)
    elif abs(shift) > _SUSPICIOUS_SHIFT:
        side = "later" if shift > 0 else "earlier"
        notes.append(
            f"The learned response comes about {abs(shift):.1f} s {side} than the canonical one, "
            "which suggests that the onsets are shifted. "
            "Check for discarded volumes, and the slice-timing reference."
        )
    if unused := [label for label, curve in parcels.items() if not curve.used]:
        notes.append(
            f"{len(unused)} of {len(parcels)} parcels keep the common shape; shape.json says why."
        )
    return notes


def for_a_parcel(reason: str | None) -> str | None:
    return reason and reason.replace(FALLBACK, "so the parcel keeps the common shape")
