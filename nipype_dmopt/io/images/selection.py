"""Which of a run's locations are analysed, and the notes on those that are left out.

This is decided once series.py has read the whole run. A *location* is a voxel, vertex or region,
given as an index into a *flat map*, which has one value for each location of a space. The `is_…`
arrays have a value for each location that was read. Data have a *baseline* if they were not
demeaned.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import InputError, counted, listing
from ...options.first_level import DataOptions
from .bold import Bold
from .brain_mask import brain_in
from .gather import BRAIN_SHARE, bright_level
from .spaces import Grid, MaskedSpace, NamedRegions

# These thresholds are round choices.
_LEAST_BASELINE = 0.1  # of a voxel's range; a lower mean is too near zero to divide by
_NOISY_FACTOR = 3.0  # times the usual range of a voxel's values, in percent
_AIR_SHARE = 0.03  # of the usual brightness: the level of the air around a head
_MOST_DIM_SHARE = 0.01  # of a mask: as many dim voxels as a good mask may have along its edge
_LEAST_BRAIN_SHARE = 0.6  # of a head's bright voxels; a smaller brain brings a warning


@dataclass(frozen=True)
class LocationStatistics:
    """The `mean` and the range, or `extent`, of the uncensored volumes, in the data's units.

    Each array has a value for each of the `locations` that were read. A location is *sound* if its
    values are finite and not constant.
    """

    locations: Array
    mean: Array
    extent: Array
    is_sound: Array


def select_locations(
    bold: Bold,
    mask: Array,
    statistics: LocationStatistics,
    options: DataOptions,
    *,
    is_automatic: bool,
) -> tuple[Array, list[str]]:
    """Whether to analyse each location that was read, and notes that count those left out.

    `mask` is a flat map: the user's, or with `is_automatic` a generous one that is narrowed here.
    """
    path = bold.paths[0]
    is_in_mask = mask[statistics.locations]
    if is_automatic and not isinstance(bold.space, NamedRegions):
        is_in_mask = is_in_mask & ~_is_background(bold, statistics)
    is_selected = is_in_mask & statistics.is_sound
    if not is_selected.any():
        raise InputError(
            f"{path}: every voxel in the mask is constant, NaN or infinite. Check the run and mask."
        )

    notes = _unsound_notes(bold, is_in_mask, statistics.is_sound, is_automatic=is_automatic)
    if options.scaling == "percent":
        is_selected = _with_a_baseline(path, is_selected, statistics, notes)
    if is_automatic and options.auto_mask == "brain" and isinstance(bold.space, Grid):
        is_selected = _in_the_brain(path, bold.space, is_selected, statistics, notes)
    return is_selected, notes


def _is_background(bold: Bold, statistics: LocationStatistics) -> Array:
    """Whether each location is background.

    In a volume with a baseline, those are the dark ones. Anywhere else they are the constant ones.
    """
    is_constant = statistics.extent == 0
    if not isinstance(bold.space, Grid):
        return is_constant
    bright = bright_level(statistics.mean[statistics.is_sound])
    if not bright:
        return is_constant
    was_read_whole = len(statistics.locations) == bold.space.size
    if was_read_whole and np.median(statistics.extent[statistics.is_sound]) > bright:
        return is_constant  # the means are only what rounding left of demeaned data
    return statistics.mean <= BRAIN_SHARE * bright


def _unsound_notes(
    bold: Bold, is_in_mask: Array, is_sound: Array, *, is_automatic: bool
) -> list[str]:
    """A note that counts the mask's constant, NaN and infinite locations, if it has any."""
    n_unsound = int(np.sum(is_in_mask & ~is_sound))
    if not n_unsound:
        return []
    if isinstance(bold.space, NamedRegions):
        left_out = counted(n_unsound, "empty, constant or incomplete region")
        if is_automatic:  # then all regions were read, so `is_sound` lines up with the names
            names = np.array(bold.space.names)[~is_sound]
            left_out += f": {listing(names, 5)}"
    else:
        left_out = counted(n_unsound, "constant, NaN or infinite voxel")
    return [f"{bold.paths[0]}: left out {left_out}."]


def _with_a_baseline(
    path: str, is_selected: Array, statistics: LocationStatistics, notes: list[str]
) -> Array:
    """The selection without the locations whose percent change has no meaning. Adds to `notes`."""
    is_near_zero = is_selected & (statistics.mean <= _LEAST_BASELINE * statistics.extent)
    n_near_zero = is_near_zero.sum()
    if n_near_zero > is_selected.sum() / 2:
        raise InputError(
            f"{path} looks demeaned or z-scored: its voxels' means are near zero, so percent "
            "signal change has no meaning. Pass --scaling none."
        )
    if n_near_zero:
        notes.append(f"{path}: left out {counted(n_near_zero, 'voxel')} with a mean near zero.")
    is_selected = is_selected & ~is_near_zero

    is_empty = _is_nearly_empty(is_selected, statistics)
    if is_empty.any():
        notes.append(
            f"{path}: left out {counted(is_empty.sum(), 'nearly empty voxel')}, with under a "
            "tenth of the usual signal, as in a dropout or outside the field of view."
        )
    return is_selected & ~is_empty


def _is_nearly_empty(is_selected: Array, statistics: LocationStatistics) -> Array:
    """Whether each voxel is a selected one with next to no signal.

    Its percent changes are then noise, and large enough to decide a group's mean. A good mask has
    a few dim voxels along its edge, so while they are few, only those as dark as air count.
    """
    mean = statistics.mean
    brightness = mean / np.median(mean[is_selected])
    with np.errstate(divide="ignore", invalid="ignore"):
        relative_range = statistics.extent / mean
    usual_range = np.median(relative_range[is_selected])
    is_noisy = is_selected & (relative_range > _NOISY_FACTOR * usual_range)
    is_dim = is_noisy & (brightness < BRAIN_SHARE)
    if is_dim.sum() > _MOST_DIM_SHARE * is_selected.sum():
        return is_dim
    return is_noisy & (brightness < _AIR_SHARE)


def _in_the_brain(
    path: str, grid: Grid, is_selected: Array, statistics: LocationStatistics, notes: list[str]
) -> Array:
    """The selection without the voxels outside the brain. Adds to `notes`."""
    sound_means = statistics.mean[statistics.is_sound]
    if not bright_level(sound_means):
        raise InputError(f"{path} has no baseline to find the brain by. Give a --mask.")
    masked_space = MaskedSpace(grid, statistics.locations[statistics.is_sound])
    brain_mask = brain_in(grid, masked_space.spread(sound_means))
    is_brain = brain_mask[statistics.locations]
    share = is_brain[is_selected].mean()
    if share < _LEAST_BRAIN_SHARE:
        notes.append(
            f"{path}: --auto-mask brain keeps only {share:.0%} of the bright voxels. "
            "Check its outline in the report, or give a --mask."
        )
    return is_selected & is_brain
