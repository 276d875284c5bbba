"""Write the map of the response's delay, and say where the shape in use is off."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Array, spread_evenly
from ...io.images.spaces import MaskedSpace
from ...io.stored.results import Results, Writer, map_stem
from ...io.stored.summaries import Delay
from ...methods.adaptive.delay import DelayFit
from ...options.adaptive import LearningOptions
from .odd_runs import odd_runs

_CLEARLY_OFF = 1.5  # seconds, at the median
_ON_TIME = 1.0  # seconds, at both quartiles
_MANY = 0.1  # of the responding locations
_FEWEST_VOXELS, _FEWEST_REGIONS = 10, 3  # that must respond, for their median delay to be stated
_MOST_COMPARED = 5000  # voxels, between runs
_DESCRIPTION = "how much later than the canonical response; NaN where there is no clear response"


def _cost_of_one_shape(found: DelayFit, median: float, enough: int) -> str:
    on_time = np.flatnonzero(np.abs(found.delays()) < _ON_TIME / 2)
    if len(on_time) < enough:
        return ""
    return (
        f" One learned shape for all locations would cost the {len(on_time):,} that are on time up "
        f"to {1 - min(found.share_kept(on_time, median), 1):.0%} of their effect."
    )


def _misfit_notes(found: DelayFit, enough: int) -> list[str]:
    share = found.share_misfitted()
    if share <= _MANY or share * len(found.responding()) < enough:
        return []
    return [
        f"{share:.0%} of the responding locations fit the learned shape much worse than the "
        "canonical one, so their effects are too small. See the delay map. Use --method local, or "
        "give regions their own shapes with --parcels."
    ]


def _shift_notes(found: DelayFit, delay: Delay, enough: int) -> list[str]:
    if delay.voxels < enough or delay.median is None or delay.quartiles is None:
        return []
    low, high = delay.quartiles
    if abs(delay.median) < _CLEARLY_OFF or (low < -_ON_TIME / 2 and high > _ON_TIME / 2):
        return []
    side, durations = "earlier", "durations (activity that ends before its event does)"
    if delay.median > 0:
        side, durations = "later", "durations (activity that outlasts its event)"
    return [
        f"The response comes about {abs(delay.median):.1f} s {side} than the canonical HRF, in "
        f"{delay.voxels:,} responding locations, so effects are underestimated. Check the onsets "
        f"(discarded volumes, slice timing) and the {durations}. If both are right, use --method "
        f"local.{_cost_of_one_shape(found, delay.median, enough)}"
    ]


def _loss_notes(delay: Delay, enough: int) -> list[str]:
    share = delay.share_losing or 0.0
    if share <= _MANY or share * delay.voxels < enough:
        return []
    return [
        f"{share:.0%} of the {delay.voxels:,} responding locations lose over a fifth of their "
        "effect, since this fit's response suits them much worse than an earlier or later one. "
        "--method local gives each location its own; in a study, learn them from the others."
    ]


def _good_news(delay: Delay, enough: int) -> str | None:
    if delay.voxels < enough or delay.quartiles is None:
        return None
    low, high = delay.quartiles
    if max(-low, high) > _ON_TIME:
        return None
    return (
        "The canonical HRF's timing fits these data: the middle half of the responding locations "
        f"are {low:+z.1f} to {high:+z.1f} s from it."
    )


def _each_run(runs: Sequence[Results], locations: Array) -> Iterator[tuple[str, DelayFit]]:
    for number, run in enumerate(runs, 1):
        if own := run.estimates.delays():
            if len(locations) < run.summary.voxels:
                own = own.at(np.searchsorted(run.estimates.locations(), locations))
            bold = run.summary.runs[0].bold
            yield f"Run {number} ({Path(bold[0]).name})" if bold else f"Run {number}", own


def _odd_runs(
    runs: Sequence[Results], masked_space: MaskedSpace, total: DelayFit, enough: int
) -> list[str]:
    if len(runs) < 2 or len(voxels := total.responding()) < enough:
        return []
    voxels = voxels[spread_evenly(len(voxels), _MOST_COMPARED)]
    return odd_runs(dict(_each_run(runs, masked_space.locations[voxels])), total.at(voxels), enough)


def write_delays(
    writer: Writer, runs: Sequence[Results], masked_space: MaskedSpace
) -> tuple[Delay | None, list[str]]:
    """From all runs together, holding one at a time."""
    total = None
    for _, own in _each_run(runs, masked_space.locations):
        total = total.plus(own) if total else own
    if total is None:
        return None, []
    values = total.delays()
    writer.map(
        map_stem("delay"),
        masked_space,
        values,
        np.nan,
        statistic="delay",
        units="s",
        description=_DESCRIPTION,
    )
    delay = Delay(0, None, None)
    if len(clear := values[np.isfinite(values)]):
        low, median, high = np.percentile(clear, [25, 50, 75]).round(2).tolist()
        delay = Delay(len(clear), median, (low, high))
    enough = int(np.clip(len(values) // 20, _FEWEST_REGIONS, _FEWEST_VOXELS))
    facts = [facts for run in runs for facts in run.summary.settings.runs]
    has_parcels = any(run.options[LearningOptions].parcels for run in runs)
    notes = []
    if not has_parcels and all(run.method != "local" for run in facts):
        delay = replace(delay, share_losing=total.share_losing(values))
        if any(run.learned_shape_used for run in facts):
            notes = _misfit_notes(total, enough)
        else:
            notes = _shift_notes(total, delay, enough)
        notes += _loss_notes(delay, enough)
    notes += _odd_runs(runs, masked_space, total, enough)
    return replace(delay, good_news=None if notes else _good_news(delay, enough)), notes
