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

_CARPET_ROWS = 200


def course_of(run: Run, designs: LocationDesigns, series: Series, weights: Array | None) -> Course:
    """`weights` are the volumes', if they have any."""
    kept, voxels = run.experiment.kept, spread_evenly(len(series.mean), _CARPET_ROWS)
    residuals = designs.residuals(series.data[:, voxels], voxels)
    carpet = np.full((len(kept), len(voxels)), np.nan, np.float16)
    carpet[kept] = residuals / (residuals.std(axis=0) + 1e-30)
    conditions = [each for each in run.experiment.conditions if each.parent is None]
    events = [
        (index, *event)
        for index, each in enumerate(conditions)
        for event in zip(each.onsets, each.durations, strict=True)
    ]
    names = [each.name for each in conditions]
    return Course(names, np.reshape(events, (-1, 3)), carpet, run.displacement, weights)


def quality_of(run: Run, fit: Fit) -> Quality:
    noise, lag1 = np.median(fit.noise.variance) ** 0.5, np.median(fit.lag1)
    motion = None if run.displacement is None else float(run.displacement.mean())
    return Quality(float(noise), float(lag1), motion)


def mean_quality(runs: Sequence[Quality]) -> Quality:
    noise, lag1 = np.mean([(run.noise, run.lag1) for run in runs], axis=0).tolist()
    motions = [run.motion for run in runs if run.motion is not None]
    return Quality(noise, lag1, float(np.mean(motions)) if motions else None)
