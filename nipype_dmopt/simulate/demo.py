"""The demo's study, whose regions differ in the timing of their response."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from .designs import event_design
from .studies import SimulatedRun, simulate_run

SHAPE, TR, VOLUMES, SUBJECTS = (24, 24, 8), 2.0, 200, 8
CONDITIONS = ("faces", "houses")
AMPLITUDE = 4.0  # percent; a 1 s trial then peaks at about 0.85 %
# Each region's corner, and the delays of its responses to faces and to houses.
REGIONS = {
    "2 s early": ((5, 5), (-2.0, -2.0)),
    "on time": ((5, 14), (0.0, 0.0)),
    "2 s late": ((14, 5), (2.0, 2.0)),
    "houses 2 s late": ((14, 14), (0.0, 2.0)),
}


def brain() -> Array:
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in SHAPE), indexing="ij")
    return x**2 + y**2 + (0.7 * z) ** 2 < 1


def region(name: str) -> Array:
    (x, y), inside = REGIONS[name][0], np.zeros(SHAPE, bool)
    inside[x : x + 5, y : y + 5, 2:6] = True
    return inside


def demo_run(seed: int, gains: Mapping[str, float] = {}) -> SimulatedRun:
    """Data are volumes × all voxels of `SHAPE`, in C order, and dark outside the brain.

    `gains` multiply the responses of the regions that they name.
    """
    rng = np.random.default_rng(seed)
    amplitudes, delays = np.zeros((2, len(CONDITIONS), np.prod(SHAPE)))
    for name, (_, late) in REGIONS.items():
        inside = region(name).ravel()
        amplitudes[:, inside] = AMPLITUDE * gains.get(name, 1.0)
        delays[:, inside] = np.array(late)[:, None]
    conditions = event_design(rng, TR * VOLUMES, CONDITIONS, (2, 10))
    run = simulate_run(rng, conditions, TR, VOLUMES, amplitudes, delays)
    return SimulatedRun(run.data * np.where(brain().ravel(), 1, 0.02), conditions, TR)


def trial_gains(subject: int, *, is_patient: bool, is_treated: bool) -> dict[str, float]:
    """Subjects differ by a tenth. In one region, patients respond half as much until treated."""
    own_gains = np.random.default_rng(subject).normal(1, 0.1, len(REGIONS))
    gains = dict(zip(REGIONS, own_gains, strict=True))
    if is_patient and not is_treated:
        gains["on time"] /= 2
    return gains
