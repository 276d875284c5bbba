"""The response to a drug infusion: a ramp, beside a polynomial drift."""

import numpy as np

from ..arrays import Array
from ..errors import InputError

_SHORTEST_RISE = 1e-9  # seconds; a rise of 0 is a step, and cannot be divided by


def ramp(times: Array, start: Array | float, rise: float) -> Array:
    """A ramp at `times`: 0 until `start`, 1 from `rise` seconds later, and straight between."""
    progress = (times - start) / max(rise, _SHORTEST_RISE)
    return np.clip(progress, 0, 1)


def infusion_columns(
    times: Array, start: float, rise: float, delays: tuple[float, float] | None, order: int = 1
) -> dict[str, Array]:
    """The ramp at its shortest delay, and the drift: polynomials up to this `order`.

    `times` are those of the volumes. The infusion begins at `start`, and the response begins
    between the two `delays` later and takes `rise` to level off. All are in seconds.
    """
    shortest, longest = delays or (0.0, 0.0)
    if shortest > longest:
        raise InputError(f"--infusion-delays must be MIN MAX; they are {shortest:g} {longest:g}.")
    earliest = start + shortest
    latest = start + longest
    if not times[0] < earliest <= latest < times[-1]:
        raise InputError(
            f"The response to the infusion starts between {earliest:g} and "
            f"{latest:g} s, but the scan covers {times[0]:g} to {times[-1]:g} s. "
            "Give seconds from the first volume, and leave a baseline before the infusion."
        )

    volumes = len(times)
    columns = {"infusion": ramp(times, earliest, rise)}
    if order:
        columns["linear_drift"] = np.linspace(0, 1, volumes)
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, volumes), order)
    for degree in range(2, order + 1):
        columns[f"drift_order_{degree}"] = polynomials[:, degree]
    return columns
