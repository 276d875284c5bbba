"""Simulated runs with known truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..model.design import mid_tr_times
from ..model.events import Condition, convolve
from ..model.hrf import canonical
from .noise import ar1_noise, smooth_ar_noise, smooth_fields

BASELINE = 1000.0  # scanner units; a round choice

# The simulation of Bai et al. (2010): four tasks, each with one block and a region of its own.
_BAI_TR = 3.0  # seconds
_BAI_VOLUMES = 120
_BAI_GRID = (30, 30, 10)
_BAI_TASKS = 4
_BAI_FIRST_ONSET = 10  # volumes
_BAI_PERIOD = 30  # volumes between onsets, and in the response to a block
_BAI_BLOCK = 60.0  # seconds
_BAI_NOISE_VARIANCE = 0.4788
_BAI_BASELINE = 100
# The corners of the response to a block: seconds since its onset, and heights.
_BAI_PROFILE_TIMES = (0, 3, 9, 24, 57, 63, 69, 78, 90)
_BAI_PROFILE_HEIGHTS = (0, 0.1, 1, 0.45, 0.3, 0.3, -0.45, -0.25, 0)
# The regions are squares in all slices but the outer two. These are their corners, in voxels.
_BAI_REGION_CORNERS = ((3, 3), (3, 17), (17, 3), (17, 17))
_BAI_REGION_WIDTH = 10

# The simulation of Zhang et al. (2018). Each ρ is the correlation of neighbouring voxels.
_ZHANG_TR = 2.0  # seconds
_ZHANG_VOLUMES = 205
_ZHANG_CUE_COUNTS = (12, 9)  # of threat and of safety
_ZHANG_CUE_SECONDS = (6, 13)  # the least and the most, before all are scaled to fill the run
_ZHANG_REST_SECONDS = (6, 14)
_ZHANG_SHOCKS = 2
_ZHANG_SHOCK_LEAD = 1  # seconds before the end of a threat
_ZHANG_SHOCK_SECONDS = 0.5
_ZHANG_BASELINE = 20_000
_ZHANG_INNOVATION_SD = 200
_ZHANG_NOISE_RHO = 0.99
_ZHANG_AR_COEFFICIENTS = (0.37, 0.14, 0.05, 0.02)
_ZHANG_DRIFT_SD = 100
_ZHANG_DRIFT_RHO = 0.9
# Delayed responses are interpolated on a fine grid, which reaches beyond the run by more than any
# likely delay. Both are in seconds.
_FINE_STEP = 0.1
_DELAY_MARGIN = 10


@dataclass(frozen=True)
class SimulatedRun:
    """A simulated run and its conditions.

    `data` is volumes × voxels, sampled at mid-TR, in scanner units.
    """

    data: Array
    conditions: Sequence[Condition]
    tr: float


@dataclass(frozen=True)
class _ResponseFields:
    """How a condition's height and delay (in seconds) vary over a cube, as two smooth fields."""

    height: float
    height_sd: float
    delay: float
    delay_sd: float
    rho: float

    def draw(self, rng: np.random.Generator, side: int) -> Array:
        """The heights and the delays of one subject: 2 × side³."""
        height_field, delay_field = smooth_fields(rng, 2, side, self.rho)
        heights = self.height + self.height_sd * height_field
        delays = self.delay + self.delay_sd * delay_field
        return np.array([heights, delays])


# Table 2 of Zhang et al.
_ZHANG_CUE = _ResponseFields(height=300, height_sd=50, delay=1, delay_sd=0.5, rho=0.9)
_ZHANG_REST = _ResponseFields(height=300, height_sd=50, delay=0, delay_sd=0.5, rho=0.9)
_ZHANG_SHOCK = _ResponseFields(height=600, height_sd=100, delay=0, delay_sd=0.3, rho=0.5)


def simulate_run(
    rng: np.random.Generator,
    conditions: Sequence[Condition],
    tr: float,
    volumes: int,
    amplitudes: Array,
    delays: Array | float = 0.0,
    noise: float = 0.7,
) -> SimulatedRun:
    """A run of canonical responses in AR(1) noise, around a mean of `BASELINE`.

    `amplitudes` (conditions × voxels) and the `noise`'s SD are in percent. `delays` shift the HRF,
    in seconds, and are broadcast against the amplitudes.
    """
    times = mid_tr_times(volumes, tr)
    n_voxels = amplitudes.shape[1]
    percent = noise * ar1_noise(rng, (volumes, n_voxels))
    delays = np.broadcast_to(delays, amplitudes.shape)
    for condition, heights, voxel_delays in zip(conditions, amplitudes, delays, strict=True):
        for delay in np.unique(voxel_delays[heights != 0]):
            has_delay = voxel_delays == delay
            regressor = convolve(condition, canonical(float(delay)), times)
            percent[:, has_delay] += regressor * heights[has_delay]
    percent -= percent.mean(axis=0)
    return SimulatedRun(BASELINE * (1 + percent / 100), conditions, tr)


def bai_study(
    rng: np.random.Generator, *, unit_norm: bool = False
) -> tuple[SimulatedRun, Array, Array]:
    """Bai et al.'s simulation: the run, the true maps (4 × 9000) and the true profile.

    The paper's profile came from a scan. This one overshoots, sags and undershoots as theirs is
    drawn. It peaks at 1, or with `unit_norm` has a norm of 1, which is a far weaker signal.
    """
    lags = mid_tr_times(_BAI_PERIOD, _BAI_TR)
    profile = np.interp(lags, _BAI_PROFILE_TIMES, _BAI_PROFILE_HEIGHTS)
    if unit_norm:
        profile /= np.linalg.norm(profile)
    else:
        profile /= profile.max()

    images = np.zeros((_BAI_TASKS, *_BAI_GRID))
    for task, (x, y) in enumerate(_BAI_REGION_CORNERS):
        along_x = slice(x, x + _BAI_REGION_WIDTH)
        along_y = slice(y, y + _BAI_REGION_WIDTH)
        images[task, along_x, along_y, 1:-1] = 1
    maps = images.reshape(_BAI_TASKS, -1)

    data = np.sqrt(_BAI_NOISE_VARIANCE) * rng.standard_normal((_BAI_VOLUMES, maps.shape[1]))
    conditions = []
    for task in range(_BAI_TASKS):
        onset = _BAI_FIRST_ONSET + task * _BAI_PERIOD
        within_run = profile[: _BAI_VOLUMES - onset]
        data[onset : onset + _BAI_PERIOD] += np.outer(within_run, maps[task])
        name = f"task{task + 1}"
        conditions.append(Condition.of(name, [onset * _BAI_TR], _BAI_BLOCK))
    return SimulatedRun(_BAI_BASELINE + data, conditions, _BAI_TR), maps, profile


def zhang_design(rng: np.random.Generator) -> list[Condition]:
    """Cues, rests and two shocks that fill 410 s in about the shares that Zhang et al. give."""
    cue_names = rng.permutation(np.repeat(["threat", "safety"], _ZHANG_CUE_COUNTS))
    n_cues = len(cue_names)
    cue_durations = rng.uniform(*_ZHANG_CUE_SECONDS, n_cues)
    rest_durations = rng.uniform(*_ZHANG_REST_SECONDS, n_cues)

    # A rest follows each cue.
    event_names = np.column_stack([cue_names, np.full(n_cues, "rest")]).ravel()
    durations = np.column_stack([cue_durations, rest_durations]).ravel()
    durations *= _ZHANG_VOLUMES * _ZHANG_TR / durations.sum()
    onsets = np.cumsum(durations) - durations
    conditions = []
    for name in ("threat", "safety", "rest"):
        has_name = event_names == name
        conditions.append(Condition.of(name, onsets[has_name], durations[has_name]))

    threat = conditions[0]
    shocked_ends = rng.choice(threat.onsets + threat.durations, _ZHANG_SHOCKS, replace=False)
    shock_onsets = np.sort(shocked_ends) - _ZHANG_SHOCK_LEAD
    conditions.append(Condition.of("shock", shock_onsets, _ZHANG_SHOCK_SECONDS))
    return conditions


def zhang_subject(
    rng: np.random.Generator, differs: Array, height: float = 350.0, delay: float = 4.0
) -> SimulatedRun:
    """A subject of Zhang et al.'s simulation (their Table 2) on the cube `differs`.

    Where it is True, the second condition has this `height` and `delay`, not 300 and 1 s.
    """
    side = len(differs)
    conditions = zhang_design(rng)
    times = mid_tr_times(_ZHANG_VOLUMES, _ZHANG_TR)
    data = _ZHANG_INNOVATION_SD * smooth_ar_noise(
        rng, _ZHANG_VOLUMES, side, _ZHANG_NOISE_RHO, _ZHANG_AR_COEFFICIENTS
    )
    drift = np.cos(np.pi * times / times[-1])
    drift_heights = _ZHANG_DRIFT_SD * smooth_fields(rng, 1, side, _ZHANG_DRIFT_RHO)
    data += np.outer(drift, drift_heights)

    threat = _ZHANG_CUE.draw(rng, side)
    differing = replace(_ZHANG_CUE, height=height, delay=delay).draw(rng, side)
    safety = np.where(differs.ravel(), differing, threat)
    rest = _ZHANG_REST.draw(rng, side)
    shock = _ZHANG_SHOCK.draw(rng, side)
    responses = (threat, safety, rest, shock)

    fine_times = np.arange(-_DELAY_MARGIN, times[-1] + _DELAY_MARGIN, _FINE_STEP)
    for condition, (heights, delays) in zip(conditions, responses, strict=True):
        # The paper's difference of gamma densities has an area of 5/6.
        course = convolve(condition, canonical(), fine_times)[:, 0] * 5 / 6
        data += heights * np.interp(times[:, None] - delays, fine_times, course)
    return SimulatedRun(_ZHANG_BASELINE + data, conditions, _ZHANG_TR)
