"""The response to a drug infusion: a ramp, beside a polynomial drift."""

import numpy as np

from ..arrays import Array
from ..errors import InputError


def ramp(times: Array, start: Array | float, rise: float) -> Array:
    """0 until `start`, 1 from `rise` later, and straight between."""
    return np.clip((times - start) / max(rise, 1e-9), 0, 1)


def infusion_columns(
    times: Array, start: float, rise: float, delays: tuple[float, float] | None, order: int = 1
) -> dict[str, Array]:
    """The ramp at its shortest delay, and the drift: polynomials up to this `order`."""
    shortest, longest = delays or (0.0, 0.0)
    if shortest > longest:
        raise InputError(f"--infusion-delays must be MIN MAX; they are {shortest:g} {longest:g}.")
    if not times[0] < start + shortest <= start + longest < times[-1]:
        raise InputError(
            f"The response to the infusion starts between {start + shortest:g} and "
            f"{start + longest:g} s, but the scan covers {times[0]:g} to {times[-1]:g} s. "
            "Give seconds from the first volume, and leave a baseline before the infusion."
        )
    curves = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(times)), order)
    drift = {f"drift_order_{k}": curves[:, k] for k in range(2, order + 1)}
    linear = {"linear_drift": np.linspace(0, 1, len(times))} if order else {}
    return {"infusion": ramp(times, start + shortest, rise), **linear, **drift}
