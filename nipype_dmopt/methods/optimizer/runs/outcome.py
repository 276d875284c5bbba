"""How a run's optimised design compares with its ordinary one."""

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
    """Each design's gain and estimated variance, when the response is later by `delay` seconds."""

    delay: Array
    gain: DelayCurves
    variance: DelayCurves


@dataclass(frozen=True)
class DesignOutcome:
    """What optimising a run's design gained, and what it cost.

    `z_kept` is each condition's share of z when the response is the expected one.

    The last four are for tasks. `error_kept` is the share that remains of the family's root mean
    square amplitude error. Where nothing was `corrected`, the effects are the ordinary design's.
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
