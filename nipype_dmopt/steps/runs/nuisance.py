"""A run's confounds, its censored volumes and its drift: all of its design but the task.

A `span` is the run's place in a table that has more rows than it has volumes. A *ready* design or
regressor is one that the user gave as columns, which are not convolved.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array, decompose, project_out
from ...errors import ExitCode, InputError, TooFewVolumes, UnusableRun, listing
from ...io.bids.pairing import confounds_beside
from ...io.tables.censoring import RowSpan, read_outliers, with_neighbours
from ...io.tables.confounds import Confounds, read_confounds
from ...io.tables.events import Timing
from ...model.design import MIN_DOF, prune_nuisance, stack, unused_name
from ...options.first_level import ConfoundOptions, TimingOptions
from .gather import GivenRun

DEFAULT_HIGH_PASS = 128.0  # seconds, as in SPM
_SHORTEST_HIGH_PASS = 4  # TRs; the drift's cosines then take half of all frequencies
_ROUNDING = 1e-6  # what may be left of a constant that the regressors span


def _main_confounds(
    source: GivenRun, volumes: int, options: ConfoundOptions, span: RowSpan | None
) -> Confounds:
    """The columns and the censoring that the options choose, from the table that can give them."""
    files = source.files
    if files.confounds:
        return read_confounds(files.confounds, volumes, options, span)
    if files.realignment and not replace(options, fd_threshold=None).needs_a_table:
        # Motion parameters are enough to censor by displacement.
        censoring_only = replace(options, confound_strategy="none")
        return read_confounds(files.realignment, volumes, censoring_only, span)
    if not options.needs_a_table:
        return Confounds.none(volumes)
    table = None
    if source.bold:
        table = confounds_beside(source.bold[0])
    if not table:
        run_name = "the run"
        if source.bold:
            run_name = listing(source.bold[:1])
        raise InputError(
            f"Confounds or censoring were asked for, but {run_name} has no confounds file. "
            "Give one.",
            ExitCode.MISSING_INPUT,
        )
    confounds = read_confounds(table, volumes, options, span)
    confounds.notes.append(f"No confounds were given for {source.bold[0]}, so {table} is used.")
    return confounds


def read_run_confounds(
    source: GivenRun, volumes: int, options: ConfoundOptions, span: RowSpan | None
) -> Confounds:
    """A run's confounds, with any realignment parameters and outliers that were given apart."""
    files = source.files
    confounds = _main_confounds(source, volumes, options, span)
    if files.realignment:
        motion_options = ConfoundOptions(motion_format=options.motion_format)
        motion = read_confounds(files.realignment, volumes, motion_options, span)
        for number, column in enumerate(motion.columns.values(), 1):
            confounds.columns[f"Realign{number}"] = column
        if confounds.displacement is None:
            confounds.displacement = motion.displacement
    if files.outliers:
        confounds.spikes |= read_outliers(files.outliers, volumes, span)
    return confounds


def _is_spike(column: Array) -> bool:
    """Whether a column marks one volume, which is censoring by another name."""
    return np.count_nonzero(column) == 1 and column.max() == 1


def take_confound_columns(timing: Timing, confounds: Confounds) -> dict[str, Array]:
    """The timing's columns of no interest, and then the confounds', under names that differ.

    A column that marks one volume is left out, and is added to `confounds.spikes` instead.
    """
    columns = {}
    for name, column in timing.columns.items():
        if name not in timing.of_interest:
            columns[name] = column
    taken_names = [*timing.columns, *(condition.name for condition in timing.conditions)]
    for name, column in confounds.columns.items():
        columns[unused_name(name, taken_names)] = column
    for name in list(columns):
        if _is_spike(columns[name]):
            confounds.spikes |= columns.pop(name) != 0
    return columns


def kept_volumes(confounds: Confounds, options: ConfoundOptions, starts: Sequence[int]) -> Array:
    """Whether each volume is free of censoring.

    A file may join several runs, which begin at the volumes `starts`. Each has its own first and
    last volumes.
    """
    is_censored = with_neighbours(confounds.spikes, options.censor_before, options.censor_after)
    is_censored |= confounds.censored
    for part in np.split(is_censored, starts[1:]):  # views, so writing to them censors
        part[: options.dummy_scans or 0] = True
        from_the_end = part[::-1]
        from_the_end[: options.censor_last] = True
    return ~is_censored


def high_pass_period(
    options: TimingOptions, timing: Timing, confounds: Confounds, tr: float
) -> float:
    """The period in seconds beyond which drift is modelled, or 0 for no drift columns.

    It is the user's; else 0 where the confounds bring cosines; else the timing's; else 128 s.
    """
    if options.high_pass and options.high_pass < _SHORTEST_HIGH_PASS * tr:
        raise InputError(
            f"--high-pass {options.high_pass:g} would remove most of the signal. "
            "Give a period in seconds, such as 128, not a frequency.",
            ExitCode.USAGE,
        )
    if options.high_pass is not None:
        return options.high_pass
    if confounds.has_drift:
        return 0.0
    if timing.high_pass is not None:
        return timing.high_pass
    return DEFAULT_HIGH_PASS


def useful_nuisance(
    confounds: dict[str, Array],
    drift: dict[str, Array],
    ready_design: dict[str, Array],
    kept: Array,
    run_name: str,
    notes: list[str],
) -> dict[str, Array]:
    """The centred confounds and the drift that add something to a ready design's own columns.

    A warning of the confounds that add nothing goes to `notes`.
    """
    if len(confounds) + len(drift) + MIN_DOF >= kept.sum():
        message = (
            f"{run_name} has {kept.sum()} usable volumes of {len(kept)}, too few for "
            f"{len(confounds)} confound and {len(drift)} drift columns. Use fewer confounds, a "
            "longer --high-pass, or less censoring."
        )
        if kept.all():
            raise TooFewVolumes(message)
        raise UnusableRun(message)
    taken_names = [*confounds, *ready_design]
    drift = {unused_name(name, taken_names): column for name, column in drift.items()}
    useful, dropped = prune_nuisance(drift | confounds, kept, stack(ready_design, len(kept)))
    # The user knows them without the underscores that `unused_name` adds.
    dropped_confounds = [name.rstrip("_") for name in dropped if name in confounds]
    if dropped_confounds:
        notes.append(
            f"{run_name}: dropped the constant or redundant confounds {listing(dropped_confounds)}."
        )
    nuisance = {}
    for name in confounds:
        if name in useful:
            column = useful[name]
            nuisance[name] = column - column[kept].mean()
    for name, column in drift.items():
        if name in useful:
            nuisance[name] = column
    return nuisance


def lacks_constant(regressors: Mapping[str, Array], kept: Array) -> bool:
    """Whether no mixture of the ready `regressors` is constant over the kept volumes."""
    basis, _ = decompose(stack(regressors, len(kept))[kept])
    unexplained = project_out(np.ones(kept.sum()), basis)
    return bool(np.abs(unexplained).max() > _ROUNDING)
