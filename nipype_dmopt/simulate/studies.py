"""Simulated runs with known truth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..model.events import Condition, convolve
from ..model.hrf import canonical
from .noise import ar1_noise, smooth_ar_noise, smooth_fields

BASELINE = 1000.0


@dataclass(frozen=True)
class SimulatedRun:
    """`data` is volumes × voxels, sampled at mid-TR, in scanner units."""

    data: Array
    conditions: Sequence[Condition]
    tr: float


def simulate_run(
    rng: np.random.Generator,
    conditions: Sequence[Condition],
    tr: float,
    volumes: int,
    amplitudes: Array,
    delays: Array | float = 0.0,
    noise: float = 0.7,
) -> SimulatedRun:
    """`amplitudes` (conditions × voxels) and `noise` are in percent; `delays` shift the HRF."""
    times = (np.arange(volumes) + 0.5) * tr
    percent = noise * ar1_noise(rng, (volumes, amplitudes.shape[1]))
    for condition, heights, late in zip(
        conditions, amplitudes, np.broadcast_to(delays, amplitudes.shape), strict=True
    ):
        for delay in np.unique(late[heights != 0]):
            own = late == delay
            percent[:, own] += convolve(condition, canonical(float(delay)), times) * heights[own]
    return SimulatedRun(BASELINE * (1 + (percent - percent.mean(axis=0)) / 100), conditions, tr)


def bai_study(
    rng: np.random.Generator, *, unit_norm: bool = False
) -> tuple[SimulatedRun, Array, Array]:
    """Bai et al.'s simulation: the run, the true maps (4 × 9000) and the true profile.

    The paper's profile came from a scan. This one overshoots, sags and undershoots as theirs is
    drawn. It peaks at 1, or with `unit_norm` has a norm of 1, which is a far weaker signal.
    """
    tr, volumes = 3.0, 120
    lags = (np.arange(30) + 0.5) * tr
    profile = np.interp(
        lags, [0, 3, 9, 24, 57, 63, 69, 78, 90], [0, 0.1, 1, 0.45, 0.3, 0.3, -0.45, -0.25, 0]
    )
    profile /= np.linalg.norm(profile) if unit_norm else profile.max()
    maps = np.zeros((4, 30, 30, 10))
    data = np.sqrt(0.4788) * rng.standard_normal((volumes, maps[0].size))
    conditions = []
    for task, first in enumerate(range(10, volumes, 30)):
        x, y = 3 + 14 * (task // 2), 3 + 14 * (task % 2)
        maps[task, x : x + 10, y : y + 10, 1:9] = 1
        data[first : first + 30] += profile[: volumes - first, None] * maps[task].ravel()
        conditions.append(Condition.of(f"task{task + 1}", [first * tr], 60.0))
    return SimulatedRun(100 + data, conditions, tr), maps.reshape(4, -1), profile


def zhang_design(rng: np.random.Generator) -> list[Condition]:
    """Cues, rests and two shocks that fill 410 s in about the shares that Zhang et al. give."""
    cues = rng.permutation(np.repeat([0, 1], [12, 9]))
    lengths = np.column_stack(
        [rng.uniform(6, 13, len(cues)), rng.uniform(6, 14, len(cues))]
    ).ravel()
    lengths *= 410 / lengths.sum()
    onsets, kinds = np.cumsum(lengths) - lengths, np.column_stack([cues, cues * 0 + 2]).ravel()
    named = [
        Condition.of(name, onsets[kinds == kind], lengths[kinds == kind])
        for kind, name in enumerate(("threat", "safety", "rest"))
    ]
    shocks = np.sort(rng.choice(named[0].onsets + named[0].durations, 2, replace=False)) - 1
    return [*named, Condition.of("shock", shocks, 0.5)]


def zhang_subject(
    rng: np.random.Generator, differs: Array, height: float = 350.0, delay: float = 4.0
) -> SimulatedRun:
    """A subject of Zhang et al.'s simulation (their Table 2) on the cube `differs`.

    Where it is True, the second condition has this `height` and `delay`, not 300 and 1 s.
    """
    side, conditions, tr, volumes = len(differs), zhang_design(rng), 2.0, 205
    times, inside = (np.arange(volumes) + 0.5) * tr, differs.ravel()
    data = 200 * smooth_ar_noise(rng, volumes, side, 0.99, [0.37, 0.14, 0.05, 0.02])
    data += np.outer(np.cos(np.pi * times / times[-1]), 100 * smooth_fields(rng, 1, side, 0.9))
    rows = [
        (300, 50, 1, 0.5, 0.9),
        (height, 50, delay, 0.5, 0.9),
        (300, 50, 0, 0.5, 0.9),
        (600, 100, 0, 0.3, 0.5),
    ]
    draws = []
    for mean_height, height_sd, mean_delay, delay_sd, rho in rows:
        fields = smooth_fields(rng, 2, side, rho)
        draws.append(
            np.array([mean_height + height_sd * fields[0], mean_delay + delay_sd * fields[1]])
        )
    draws[1] = np.where(inside, draws[1], draws[0])
    for condition, (heights, delays) in zip(conditions, draws, strict=True):
        fine = np.arange(-10, times[-1] + 10, 0.1)
        # The paper's difference of gamma densities has an area of 5/6.
        course = convolve(condition, canonical(), fine)[:, 0] * 5 / 6
        data += heights * np.interp(times[:, None] - delays, fine, course)
    return SimulatedRun(20_000 + data, conditions, tr)
