"""How a run's optimised design compares with its ordinary one.

The optimised design has added columns, so that it is less biased over a *family* of plausible
responses. A *gain* is the expected estimate over the true effect. See "DesignOptimizer" in
docs/methods.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from ....arrays import Array


@dataclass(frozen=True)
class DelayCurves:
    """One quantity at each delay, under the two designs."""

    optimized: Array
    ordinary: Array


@dataclass(frozen=True)
class Robustness:
    """Each design's gain and estimated variance, when the response is later by `delay` seconds.

    All arrays have one value a delay. Variances are relative to the ordinary design's when it fits.
    """

    delay: Array
    gain: DelayCurves
    variance: DelayCurves


@dataclass(frozen=True)
class DesignOutcome:
    """What optimising a run's design gained, and what it cost.

    `snr` is the height of the response that was planned for, in noise SDs. `z_kept` maps each
    condition to the share of its ordinary z that it keeps when the response is the expected one.
    `objective` is the variance plus squared bias that was minimised, and cannot be below
    `lower_bound`.

    The last four are for tasks, and are None for an infusion. `design_autocorrelation` is that of
    the noise that was planned for, at lag 1. `error_kept` is the share that remains of the family's
    root mean square amplitude error. If `corrected` is False, the effects are the ordinary
    design's.
    """

    snr: float
    z_kept: Mapping[str, float]
    objective: float
    lower_bound: float
    robustness: Robustness
    design_autocorrelation: float | None = None
    corrected: bool | None = None
    error_kept: float | None = None
    lacked_room: bool | None = None  # True where too few degrees of freedom were left to correct
