"""The demo's study, whose regions differ in the timing of their response."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from .designs import event_design
from .studies import SimulatedRun, simulate_run

# All figures here are round choices, for a small study with clear effects.
SHAPE = (24, 24, 8)
TR = 2.0  # seconds
VOLUMES = 200
SUBJECTS = 8
CONDITIONS = ("faces", "houses")
AMPLITUDE = 4.0  # percent; a 1 s trial then peaks at about 0.85 %
# Each region's corner, and the delays of its responses to faces and to houses.
REGIONS = {
    "2 s early": ((5, 5), (-2.0, -2.0)),
    "on time": ((5, 14), (0.0, 0.0)),
    "2 s late": ((14, 5), (2.0, 2.0)),
    "houses 2 s late": ((14, 14), (0.0, 2.0)),
}
_REGION_WIDTH = 5  # voxels, along x and y
_REGION_SLICES = slice(2, 6)
_Z_SHRINKAGE = 0.7  # the brain reaches beyond the first and the last slice
_DARKNESS = 0.02  # of the brain's signal, outside it
_TRIAL_GAPS = (2, 10)  # the least and the most seconds between onsets
_SUBJECT_SD = 0.1  # of a region's gain


def brain() -> Array:
    """The brain's mask, of `SHAPE`: an ellipsoid."""
    axes = [np.linspace(-1, 1, size) for size in SHAPE]
    x, y, z = np.meshgrid(*axes, indexing="ij")
    squared_radius = x**2 + y**2 + (_Z_SHRINKAGE * z) ** 2
    return squared_radius < 1


def region(name: str) -> Array:
    """The mask, of `SHAPE`, of one of the `REGIONS`."""
    (x, y), _ = REGIONS[name]
    mask = np.zeros(SHAPE, bool)
    mask[x : x + _REGION_WIDTH, y : y + _REGION_WIDTH, _REGION_SLICES] = True
    return mask


def demo_run(seed: int, gains: Mapping[str, float] = {}) -> SimulatedRun:
    """One run of the demo. `gains` multiply the responses of the regions that they name.

    Data are volumes × all voxels of `SHAPE`, in C order, and dark outside the brain.
    """
    rng = np.random.default_rng(seed)
    amplitudes, delays = np.zeros((2, len(CONDITIONS), np.prod(SHAPE)))
    for name, (_, region_delays) in REGIONS.items():
        in_region = region(name).ravel()
        amplitudes[:, in_region] = AMPLITUDE * gains.get(name, 1.0)
        delays[:, in_region] = np.array(region_delays)[:, None]
    conditions = event_design(rng, TR * VOLUMES, CONDITIONS, _TRIAL_GAPS)
    run = simulate_run(rng, conditions, TR, VOLUMES, amplitudes, delays)
    brightness = np.where(brain().ravel(), 1, _DARKNESS)
    return SimulatedRun(run.data * brightness, conditions, TR)


def trial_gains(subject: int, *, is_patient: bool, is_treated: bool) -> dict[str, float]:
    """Each region's gain, for one subject of a clinical trial.

    Subjects differ by a tenth. In one region, patients respond half as much until treated.
    """
    rng = np.random.default_rng(subject)
    draws = rng.normal(1, _SUBJECT_SD, len(REGIONS))
    gains = dict(zip(REGIONS, draws, strict=True))
    if is_patient and not is_treated:
        gains["on time"] /= 2
    return gains
