"""Write the map of the response's delay, and say where the shape in use is off.

A *delay* is how many seconds later than the canonical HRF a response comes. A `DelayFit` has each
location's χ² for that HRF at each of a range of delays, and adds over runs. `fewest` is the number
of locations that a statement needs. See "The delay map" in docs/methods.md.
"""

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
from .odd_runs import odd_run_notes

# These limits decide only what the user is told. They are round choices.
_CLEARLY_OFF = 1.5  # seconds, at the median
_ON_TIME = 1.0  # seconds, at both quartiles
_ON_THE_DOT = _ON_TIME / 2  # seconds; a location beyond this is early or late
_MANY = 0.1  # of the responding locations
# For their median delay to be stated, one location in so many must respond, within these bounds.
_ONE_IN = 20
_FEWEST_REGIONS = 3
_FEWEST_VOXELS = 10
_MOST_COMPARED = 5000  # voxels, between runs
_DELAY_DECIMALS = 2  # of a second, in the summary
_DESCRIPTION = "how much later than the canonical response; NaN where there is no clear response"


def _cost_of_one_shape(delay_fit: DelayFit, median: float, fewest: int) -> str:
    """A sentence on what a response at the `median` delay would cost the locations on time.

    It is empty if under `fewest` are on time.
    """
    on_time = np.flatnonzero(np.abs(delay_fit.delays()) < _ON_THE_DOT)
    if len(on_time) < fewest:
        return ""
    share_kept = min(delay_fit.share_kept(on_time, median), 1)
    return (
        f" One learned shape for all locations would cost the {len(on_time):,} that are on time up "
        f"to {1 - share_kept:.0%} of their effect."
    )


def _misfit_notes(delay_fit: DelayFit, fewest: int) -> list[str]:
    """A warning if a learned shape suits many locations worse than the canonical one does."""
    share = delay_fit.share_misfitted()
    if share <= _MANY or share * len(delay_fit.responding()) < fewest:
        return []
    return [
        f"{share:.0%} of the responding locations fit the learned shape much worse than the "
        "canonical one, so their effects are too small. See the delay map. Use --method local, or "
        "give regions their own shapes with --parcels."
    ]


def _shift_notes(delay_fit: DelayFit, delay: Delay, fewest: int) -> list[str]:
    """A warning if most responding locations are off the canonical timing, to the same side."""
    if delay.voxels < fewest or delay.median is None or delay.quartiles is None:
        return []
    low, high = delay.quartiles
    is_off_both_ways = low < -_ON_THE_DOT and high > _ON_THE_DOT
    if abs(delay.median) < _CLEARLY_OFF or is_off_both_ways:
        return []
    if delay.median > 0:
        side = "later"
        durations = "durations (activity that outlasts its event)"
    else:
        side = "earlier"
        durations = "durations (activity that ends before its event does)"
    cost = _cost_of_one_shape(delay_fit, delay.median, fewest)
    return [
        f"The response comes about {abs(delay.median):.1f} s {side} than the canonical HRF, in "
        f"{delay.voxels:,} responding locations, so effects are underestimated. Check the onsets "
        f"(discarded volumes, slice timing) and the {durations}. If both are right, use --method "
        f"local.{cost}"
    ]


def _loss_notes(delay: Delay, fewest: int) -> list[str]:
    """A warning if many locations lose much of their effect to their delay."""
    share = delay.share_losing or 0.0
    if share <= _MANY or share * delay.voxels < fewest:
        return []
    return [
        f"{share:.0%} of the {delay.voxels:,} responding locations lose over a fifth of their "
        "effect, since this fit's response suits them much worse than an earlier or later one. "
        "--method local gives each location its own; in a study, learn them from the others."
    ]


def _good_news(delay: Delay, fewest: int) -> str | None:
    """The sentence that the canonical timing fits, if it does."""
    if delay.voxels < fewest or delay.quartiles is None:
        return None
    low, high = delay.quartiles
    if max(-low, high) > _ON_TIME:
        return None
    return (
        "The canonical HRF's timing fits these data: the middle half of the responding locations "
        f"are {low:+z.1f} to {high:+z.1f} s from it."
    )


def _named_delay_fits(runs: Sequence[Results], locations: Array) -> Iterator[tuple[str, DelayFit]]:
    """Yield the name of each run that has a fit of delays, and that fit at the `locations`."""
    for number, run in enumerate(runs, 1):
        delay_fit = run.estimates.delays()
        if not delay_fit:
            continue
        if len(locations) < run.summary.voxels:
            places = np.searchsorted(run.estimates.locations(), locations)
            delay_fit = delay_fit.at(places)
        name = f"Run {number}"
        bold = run.summary.runs[0].bold
        if bold:
            name += f" ({Path(bold[0]).name})"
        yield name, delay_fit


def _sum_of_runs(runs: Sequence[Results], locations: Array) -> DelayFit | None:
    """The runs' fits of delays, added up one at a time; None if no run has one."""
    total = None
    for _, delay_fit in _named_delay_fits(runs, locations):
        total = total.plus(delay_fit) if total else delay_fit
    return total


def _compare_runs(
    runs: Sequence[Results], masked_space: MaskedSpace, total: DelayFit, fewest: int
) -> list[str]:
    """Warnings of runs that are unlike the others, in a sample of the responding voxels."""
    if len(runs) < 2:
        return []
    responding = total.responding()
    if len(responding) < fewest:
        return []
    voxels = responding[spread_evenly(len(responding), _MOST_COMPARED)]
    fits_by_name = dict(_named_delay_fits(runs, masked_space.locations[voxels]))
    return odd_run_notes(fits_by_name, total.at(voxels), fewest)


def _summarise(delays: Array) -> Delay:
    """The number, median and quartiles of the `delays` that are not NaN."""
    clear = delays[np.isfinite(delays)]
    if not len(clear):
        return Delay(0, None, None)
    quartiles = np.percentile(clear, [25, 50, 75]).round(_DELAY_DECIMALS)
    low, median, high = quartiles.tolist()
    return Delay(len(clear), median, (low, high))


def write_delays(
    writer: Writer, runs: Sequence[Results], masked_space: MaskedSpace
) -> tuple[Delay | None, list[str]]:
    """Write the delay map of all runs together, and return its summary and any warnings."""
    total = _sum_of_runs(runs, masked_space.locations)
    if total is None:
        return None, []
    delays = total.delays()
    writer.map(
        map_stem("delay"),
        masked_space,
        delays,
        np.nan,
        statistic="delay",
        units="s",
        description=_DESCRIPTION,
    )
    delay = _summarise(delays)
    fewest = int(np.clip(len(delays) // _ONE_IN, _FEWEST_REGIONS, _FEWEST_VOXELS))
    run_facts = [facts for run in runs for facts in run.summary.settings.runs]
    has_parcels = any(run.options[LearningOptions].parcels for run in runs)
    is_local = any(facts.method == "local" for facts in run_facts)
    notes = []
    if not has_parcels and not is_local:  # one response stands for all locations
        delay = replace(delay, share_losing=total.share_losing(delays))
        if any(facts.learned_shape_used for facts in run_facts):
            notes += _misfit_notes(total, fewest)
        else:
            notes += _shift_notes(total, delay, fewest)
        notes += _loss_notes(delay, fewest)
    notes += _compare_runs(runs, masked_space, total, fewest)
    if not notes:
        delay = replace(delay, good_news=_good_news(delay, fewest))
    return delay, notes
