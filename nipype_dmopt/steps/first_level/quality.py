"""What lets a user judge a run: its course in time, and a few numbers to set beside others'."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, spread_evenly
from ...glm.fit import Fit
from ...io.images.series import Series
from ...io.stored.estimates import Course
from ...io.stored.runs import Run
from ...io.stored.summaries import Quality
from .locations import LocationDesigns

_CARPET_ROWS = 200  # locations in the report's carpet plot; a round choice
_TINY = 1e-30  # keeps a location without residuals from dividing by zero


def _carpet(kept: Array, designs: LocationDesigns, series: Series) -> Array:
    """A few locations' residuals in their own SDs (volumes × locations), NaN where censored."""
    voxels = spread_evenly(len(series.mean), _CARPET_ROWS)
    residuals = designs.residuals(series.data[:, voxels], voxels)
    carpet = np.full((len(kept), len(voxels)), np.nan, np.float16)
    carpet[kept] = residuals / (residuals.std(axis=0) + _TINY)
    return carpet


def course_of(
    run: Run, designs: LocationDesigns, series: Series, volume_weights: Array | None
) -> Course:
    """A run's course in time: its events, residuals, motion and any `volume_weights`."""
    carpet = _carpet(run.experiment.kept, designs, series)
    conditions = [condition for condition in run.experiment.conditions if condition.parent is None]
    events = []
    for index, condition in enumerate(conditions):
        for onset, duration in zip(condition.onsets, condition.durations, strict=True):
            events.append((index, onset, duration))
    names = [condition.name for condition in conditions]
    return Course(names, np.reshape(events, (-1, 3)), carpet, run.displacement, volume_weights)


def quality_of(run: Run, fit: Fit) -> Quality:
    """The median location's noise SD and correlation at lag 1, and the mean displacement."""
    noise_sd = np.median(fit.noise.variance) ** 0.5
    lag1 = np.median(fit.lag1)
    motion = None
    if run.displacement is not None:
        motion = float(run.displacement.mean())
    return Quality(float(noise_sd), float(lag1), motion)


def mean_quality(runs: Sequence[Quality]) -> Quality:
    """The mean of each number over the runs that have it."""
    noise_sd, lag1 = np.mean([(run.noise, run.lag1) for run in runs], axis=0).tolist()
    motions = [run.motion for run in runs if run.motion is not None]
    motion = None
    if motions:
        motion = float(np.mean(motions))
    return Quality(noise_sd, lag1, motion)
