"""Build one run's experiment from its files, and check it against the scan."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, decompose, project_out
from ...errors import ExitCode, InputError, TooFewVolumes, UnusableRun, listing
from ...io.bids.layout import confounds_beside
from ...io.images.bold import Bold
from ...io.images.clock import read_clock
from ...io.images.headers import header_notes
from ...io.ready_design import read_design_columns
from ...io.spm.session_info import read_session
from ...io.stored.provenance import RunFacts
from ...io.tables.censoring import RowSpan, read_outliers, with_neighbours
from ...io.tables.confounds import Confounds, read_confounds
from ...io.tables.events import Timing
from ...io.timing import read_joined_timing, read_timing
from ...limits import check_limit
from ...model.design import MIN_DOF, Experiment, joined_drift, prune_nuisance, stack, unused_name
from ...model.events import Condition, convolve_all, orthogonalized
from ...model.hrf import canonical
from ...model.infusion import infusion_columns
from ...options.base import OptionsInForce
from ...options.first_level import BasisOptions, ConfoundOptions, TimingOptions
from .gather import GivenRun
from .mistakes import check_onsets, event_notes, file_notes, motion_notes

DEFAULT_HIGH_PASS = 128.0  # seconds, as in SPM
_MOST_CENSORED = 0.25  # of a run, without a warning
ONE_RUN = (
    "One run cannot tell a drug from a slow drift, so its p-values may be too small. Draw "
    "conclusions from a group test of the effects, best of drug against placebo."
)


@dataclass(frozen=True)
class DescribedRun:
    """An experiment, with what the checks across runs need to know of it."""

    experiment: Experiment
    named: list[Condition]  # every condition that the files name, also those with no events
    confounds: Confounds
    facts: RunFacts
    notes: list[str]


def _run_starts(options: TimingOptions, volumes: int, where: str) -> list[int]:
    starts = sorted({0, *options.run_starts})
    if starts[-1] >= volumes:
        message = f"--run-starts has {starts[-1]}, and {where} has only {volumes} volumes."
        raise InputError(message, ExitCode.USAGE)
    return starts


def _timing(
    source: GivenRun, ready: dict[str, Array], tr: float, options: TimingOptions, lengths: list[int]
) -> Timing:
    """`lengths` are those of the runs that the file joins."""
    if source.files.design:
        return Timing(source.files.design, columns=ready, of_interest=list(ready), high_pass=0.0)
    if source.session is not None:
        return read_session(source.session, "The run's description", tr, options)
    if source.events and len(lengths) > 1 and not source.place:
        return read_joined_timing(source.events, tr, options, lengths)
    if source.events:
        return read_timing(source.events, tr, options, source.place)
    raise InputError("Say what happened in the run: give events or a design.", ExitCode.USAGE)


def _shift(timing: Timing, seconds: float) -> None:
    if seconds and not timing.conditions:
        raise InputError("--onset-shift needs events.", ExitCode.USAGE)
    timing.conditions = [replace(c, onsets=c.onsets + seconds) for c in timing.conditions]


def _seen(conditions: list[Condition], frame_times: Array) -> list[Condition]:
    """Those for which the scan holds more than a sliver of the response to any event."""
    if not (present := [each for each in conditions if each.amplitudes.any()]):
        return []
    found = np.abs(convolve_all(present, canonical(), frame_times)).max(axis=(0, 2))
    return [
        each
        for each, peak in zip(present, found, strict=True)
        if peak > 0.02 * canonical().peak(each.median_duration)[0] * np.abs(each.amplitudes).max()
    ]


def _confounds(
    source: GivenRun, volumes: int, options: ConfoundOptions, span: RowSpan | None
) -> Confounds:
    files = source.files
    if files.confounds:
        chosen = read_confounds(files.confounds, volumes, options, span)
    elif files.realignment and not replace(options, fd_threshold=None).need_a_table:
        scrubbing = replace(options, confound_strategy="none")
        chosen = read_confounds(files.realignment, volumes, scrubbing, span)
    elif not options.need_a_table:
        chosen = Confounds.none(volumes)
    elif source.bold and (beside := confounds_beside(source.bold[0])):
        chosen = read_confounds(beside, volumes, options, span)
        chosen.notes.append(f"No confounds were given for {source.bold[0]}, so {beside} is used.")
    else:
        raise InputError(
            f"Confounds or censoring were asked for, but {listing(source.bold[:1])} has no "
            "confounds file. Give one.",
            ExitCode.MISSING_INPUT,
        )
    if files.realignment:
        plain = ConfoundOptions(motion_format=options.motion_format)
        motion = read_confounds(files.realignment, volumes, plain, span)
        columns = enumerate(motion.columns.values(), 1)
        chosen.columns |= {f"Realign{number}": column for number, column in columns}
        if chosen.displacement is None:
            chosen.displacement = motion.displacement
    if files.outliers:
        chosen.spikes |= read_outliers(files.outliers, volumes, span)
    return chosen


def _kept(confounds: Confounds, options: ConfoundOptions, starts: list[int]) -> Array:
    """Each of the runs that have these `starts` has its own first and last volumes."""
    censored = with_neighbours(confounds.spikes, options.censor_before, options.censor_after)
    censored |= confounds.censored
    for run in np.split(censored, starts[1:]):  # views
        run[: options.dummy_scans or 0] = True
        run[::-1][: options.censor_last] = True
    return ~censored


def _nuisance(
    confounds: dict[str, Array],
    drift: dict[str, Array],
    ready: dict[str, Array],
    kept: Array,
    where: str,
    notes: list[str],
) -> dict[str, Array]:
    """The confounds and drift that add something to a `ready` design's own columns."""
    if len(confounds) + len(drift) + MIN_DOF >= kept.sum():
        raise (TooFewVolumes if kept.all() else UnusableRun)(
            f"{where} has {kept.sum()} usable volumes of {len(kept)}, too few for "
            f"{len(confounds)} confound and {len(drift)} drift columns. Use fewer confounds, a "
            "longer --high-pass, or less censoring."
        )
    drift = {unused_name(name, [*confounds, *ready]): column for name, column in drift.items()}
    useful, dropped = prune_nuisance(drift | confounds, kept, stack(ready, len(kept)))
    if dropped := [name for name in dropped if name in confounds]:
        notes.append(
            f"{where}: dropped the constant or redundant confounds "
            f"{listing(name.rstrip('_') for name in dropped)}."
        )
    centred = {n: useful[n] - useful[n][kept].mean() for n in confounds if n in useful}
    return centred | {name: column for name, column in drift.items() if name in useful}


def _volumes(source: GivenRun, bold: Bold | None, ready: dict[str, Array]) -> int:
    volumes = bold.volumes if bold else source.volumes or len(next(iter(ready.values()), ()))
    if volumes < 1:
        message = "Give the run's length: --volumes, or n_volumes or bold_files."
        raise InputError(message, ExitCode.USAGE)
    check_limit("volumes", volumes, "The run")
    if volumes == 1:
        where = bold.paths[0] if bold else "The run"
        raise TooFewVolumes(f"{where} has one volume. Give a 4D run, or all of its 3D files.")
    return volumes


def _infusion(
    source: GivenRun, times: Array, start: float, rise: float, basis: BasisOptions
) -> Timing:
    if source.events or source.files.design or source.session:
        raise InputError("Give either an infusion or events, not both.", ExitCode.USAGE)
    columns = infusion_columns(times, start, rise, basis.infusion_delays, basis.drift_order)
    return Timing(
        "The infusion", columns=columns, of_interest=["infusion"], high_pass=0.0, notes=[ONE_RUN]
    )


def _check_columns(timing: Timing, volumes: int, where: str) -> None:
    for name, column in timing.columns.items():
        if len(column) != volumes or not np.isfinite(column).all():
            raise InputError(
                f"{timing.source}: {name!r} has {np.isfinite(column).sum()} finite values, "
                f"but {where} has {volumes} volumes. Check that the two belong together."
            )


def _cutoff(options: TimingOptions, timing: Timing, found: Confounds, tr: float) -> float:
    """The user's; else none where the confounds bring cosines; else the description's."""
    if options.high_pass and options.high_pass < 4 * tr:
        raise InputError(
            f"--high-pass {options.high_pass:g} would remove most of the signal. "
            "Give a period in seconds, such as 128, not a frequency.",
            ExitCode.USAGE,
        )
    cutoffs = (options.high_pass, 0.0 if found.has_drift else None, timing.high_pass)
    return next((value for value in cutoffs if value is not None), DEFAULT_HIGH_PASS)


def describe(
    source: GivenRun, bold: Bold | None, chosen: OptionsInForce, longest: int = 0
) -> DescribedRun:
    """Read and check everything about a run but its voxels. Another has `longest` volumes."""
    options, basis = chosen[TimingOptions], chosen[BasisOptions]
    ready = read_design_columns(source.files.design) if source.files.design else {}
    volumes, where = _volumes(source, bold, ready), bold.paths[0] if bold else "The run"
    clock = read_clock(bold, options, source.metadata)
    tr, times = clock.tr, clock.start + clock.tr * np.arange(volumes)
    notes = [
        *clock.notes,
        *file_notes(source.files),
        *((*bold.notes, *header_notes(bold.images[0], where)) if bold else ()),
    ]
    starts = _run_starts(options, volumes, where)
    if basis.infusion:
        timing = _infusion(source, times, *basis.infusion, basis)
    else:
        timing = _timing(source, ready, tr, options, np.diff([*starts, volumes]).tolist())
    if options.response_time and not timing.has_response_times:
        message = f"--response-time needs an events table, and {timing.source} is none."
        raise InputError(message, ExitCode.USAGE)
    _shift(timing, options.onset_shift)
    before = int(clock.start // tr)
    breaks = tuple(tr * (before + start) - 1e-6 for start in starts[1:]) or None
    timing.conditions = [replace(c, band=clock.band, breaks=breaks) for c in timing.conditions]
    in_scans = options.time_units == "scans"
    notes += check_onsets(timing, volumes + before, tr, in_scans=in_scans, longest=longest + before)
    notes += event_notes(timing, volumes * tr)
    _check_columns(timing, volumes, where)

    span = source.span or RowSpan(clock.cut, clock.cut + volumes)
    found = _confounds(source, volumes, chosen[ConfoundOptions], span)
    if bold and bold.censored is not None:
        found.spikes |= bold.censored
    if basis.infusion and found.has_drift:
        found.drop_drift()
        notes.append(f"{where}: left out the cosine confounds, which would remove the infusion.")
    regressors = {name: timing.columns[name] for name in timing.of_interest}
    confounds = {n: c for n, c in timing.columns.items() if n not in regressors}
    named = [condition.name for condition in timing.conditions]
    confounds |= {unused_name(n, [*timing.columns, *named]): c for n, c in found.columns.items()}
    for name in [name for name, column in confounds.items() if _is_spike(column)]:
        found.spikes |= confounds.pop(name) != 0
    kept = _kept(found, chosen[ConfoundOptions], starts)
    cutoff = _cutoff(options, timing, found, tr)
    if (lost := 1 - kept.mean()) > _MOST_CENSORED:
        notes.append(f"{where}: {lost:.0%} of the volumes are censored, which costs much power.")
    notes += motion_notes(where, found.displacement, kept)
    drift = joined_drift(starts, volumes, tr, cutoff)
    drift = {unused_name(name, named): column for name, column in drift.items()}
    nuisance = _nuisance(confounds, drift, ready, kept, where, notes)
    constant = project_out(np.ones(kept.sum()), decompose(stack(regressors, volumes)[kept])[0])
    if np.abs(constant).max() > 1e-6:
        nuisance[unused_name("constant", [*named, *regressors, *nuisance])] = np.ones(volumes)

    conditions = tuple(orthogonalized(_seen(timing.conditions, times[kept]), times))
    if not conditions and not regressors:
        if _seen(timing.conditions, times):
            raise UnusableRun(f"{where}: the responses to all of its events are censored.")
        raise InputError(
            f"{timing.source} has no events that fall within the scan, "
            "so there is nothing to model. Leave this run out."
        )
    used = [name for name in confounds if name in nuisance]
    facts = RunFacts(
        tr,
        clock.start,
        cutoff,
        volumes,
        used,
        np.flatnonzero(~kept).tolist(),
        clock.tr_source,
        clock.start_source,
    )
    experiment = Experiment(tr, times, kept, conditions, regressors, nuisance)
    return DescribedRun(
        experiment, timing.conditions, found, facts, notes + timing.notes + found.notes
    )


def _is_spike(column: Array) -> bool:
    """A column that marks one volume is censoring by another name."""
    return np.count_nonzero(column) == 1 and column.max() == 1
