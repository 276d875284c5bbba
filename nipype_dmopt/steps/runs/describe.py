"""Build one run's experiment from its files, and check it against the scan.

The `source` is what the user gave for the run. A `Timing` is its events or columns as they were
read, and an `Experiment` adds the frame times, nuisance and censoring that a design needs. A *ready
design* is a matrix that the user gives, a *session* is Nipype's session_info, and an *infusion* is
a drug's slow ramp in place of events. `kept` is False for censored volumes, and `notes` are
warnings.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError, TooFewVolumes, UnusableRun
from ...io.images.bold import Bold
from ...io.images.clock import Clock, read_clock
from ...io.images.headers import header_notes
from ...io.ready_design import read_design_columns
from ...io.spm.session_info import read_session
from ...io.stored.provenance import RunFacts
from ...io.tables.censoring import RowSpan
from ...io.tables.confounds import Confounds
from ...io.tables.events import Timing
from ...io.timing import read_joined_timing, read_timing
from ...limits import check_limit
from ...model.design import Experiment, joined_drift, unused_name
from ...model.events import Condition, convolve_all, orthogonalized
from ...model.hrf import canonical
from ...model.infusion import infusion_columns
from ...options.base import OptionsInForce
from ...options.first_level import BasisOptions, ConfoundOptions, TimingOptions
from .gather import GivenRun
from .mistakes import check_onsets, event_notes, file_notes, motion_notes
from .nuisance import (
    high_pass_period,
    kept_volumes,
    lacks_constant,
    read_run_confounds,
    take_confound_columns,
    useful_nuisance,
)

_MOST_CENSORED = 0.25  # of a run, without a warning; a round choice
_SLIVER = 0.02  # of one trial's peak; a round choice for a response that is as good as unseen
_JUST_BEFORE = 1e-6  # seconds, so that rounding leaves an event at a run's start in that run
ONE_RUN = (
    "One run cannot tell a drug from a slow drift, so its p-values may be too small. Draw "
    "conclusions from a group test of the effects, best of drug against placebo."
)


@dataclass(frozen=True)
class DescribedRun:
    """An experiment, with what the checks across runs need to know of it."""

    experiment: Experiment
    declared_conditions: list[Condition]  # all that the files name, also those with no events
    confounds: Confounds
    facts: RunFacts
    notes: list[str]


@dataclass(frozen=True)
class _Scan:
    """When a run's volumes were sampled. `name` is what messages call the run."""

    name: str
    volumes: int
    clock: Clock
    starts: list[int]  # the first volume of each of the runs that its file joins

    @property
    def frame_times(self) -> Array:
        """The time of each volume, in seconds."""
        return self.clock.start + self.clock.tr * np.arange(self.volumes)

    @property
    def volumes_before(self) -> int:
        """The whole TRs between the onsets' zero and the first stored volume."""
        return int(self.clock.start // self.clock.tr)

    @property
    def breaks(self) -> tuple[float, ...] | None:
        """The times at which joined runs meet, in seconds; None for a single run."""
        times = []
        for start in self.starts[1:]:
            times.append(self.clock.tr * (self.volumes_before + start) - _JUST_BEFORE)
        return tuple(times) or None


def _count_volumes(
    source: GivenRun, bold: Bold | None, ready_design: dict[str, Array], run_name: str
) -> int:
    """The run's length: that of its image, or else as stated, or else that of a ready design."""
    if bold:
        volumes = bold.volumes
    elif source.volumes:
        volumes = source.volumes
    else:
        first_column = next(iter(ready_design.values()), ())
        volumes = len(first_column)
    if volumes < 1:
        message = "Give the run's length: --volumes, or n_volumes or bold_files."
        raise InputError(message, ExitCode.USAGE)
    check_limit("volumes", volumes, "The run")
    if volumes == 1:
        raise TooFewVolumes(f"{run_name} has one volume. Give a 4D run, or all of its 3D files.")
    return volumes


def _read_scan(
    source: GivenRun, bold: Bold | None, ready_design: dict[str, Array], options: TimingOptions
) -> tuple[_Scan, list[str]]:
    """The run's length and clock, and warnings about its files' names and headers."""
    name = bold.paths[0] if bold else "The run"
    volumes = _count_volumes(source, bold, ready_design, name)
    clock = read_clock(bold, options, source.metadata)
    notes = [*clock.notes, *file_notes(source.files)]
    if bold:
        notes += bold.notes
        notes += header_notes(bold.images[0], name)
    starts = sorted({0, *options.run_starts})
    if starts[-1] >= volumes:
        message = f"--run-starts has {starts[-1]}, and {name} has only {volumes} volumes."
        raise InputError(message, ExitCode.USAGE)
    return _Scan(name, volumes, clock, starts), notes


def _task_timing(
    source: GivenRun, scan: _Scan, ready_design: dict[str, Array], options: TimingOptions
) -> Timing:
    """What happened in the run, from its ready design, its session or its events."""
    tr = scan.clock.tr
    if source.files.design:
        return Timing(
            source.files.design, columns=ready_design, of_interest=list(ready_design), high_pass=0.0
        )
    if source.session is not None:
        return read_session(source.session, "The run's description", tr, options)
    if not source.events:
        raise InputError("Say what happened in the run: give events or a design.", ExitCode.USAGE)
    if len(scan.starts) > 1 and not source.place:
        lengths = np.diff([*scan.starts, scan.volumes]).tolist()
        return read_joined_timing(source.events, tr, options, lengths)
    return read_timing(source.events, tr, options, source.place)


def _infusion_timing(
    source: GivenRun, scan: _Scan, start: float, rise: float, basis: BasisOptions
) -> Timing:
    """An infusion's ramp and polynomial drift, as ready columns."""
    if source.events or source.files.design or source.session:
        raise InputError("Give either an infusion or events, not both.", ExitCode.USAGE)
    columns = infusion_columns(
        scan.frame_times, start, rise, basis.infusion_delays, basis.drift_order
    )
    return Timing(
        "The infusion", columns=columns, of_interest=["infusion"], high_pass=0.0, notes=[ONE_RUN]
    )


def _read_run_timing(
    source: GivenRun, scan: _Scan, ready_design: dict[str, Array], options: OptionsInForce
) -> Timing:
    """The run's timing, with its onsets shifted.

    Each condition also gets the scan's temporal filter, and the times at which joined runs meet.
    """
    timing_options = options[TimingOptions]
    basis = options[BasisOptions]
    if basis.infusion:
        start, rise = basis.infusion
        timing = _infusion_timing(source, scan, start, rise, basis)
    else:
        timing = _task_timing(source, scan, ready_design, timing_options)
    if timing_options.response_time and not timing.has_response_times:
        message = f"--response-time needs an events table, and {timing.source} is none."
        raise InputError(message, ExitCode.USAGE)
    shift = timing_options.onset_shift
    if shift and not timing.conditions:
        raise InputError("--onset-shift needs events.", ExitCode.USAGE)
    breaks = scan.breaks
    timing.conditions = [
        replace(condition, onsets=condition.onsets + shift, band=scan.clock.band, breaks=breaks)
        for condition in timing.conditions
    ]
    return timing


def _check_timing(timing: Timing, scan: _Scan, options: TimingOptions, longest: int) -> list[str]:
    """Refuse events and columns that do not fit the scan, and return warnings of doubtful ones."""
    tr = scan.clock.tr
    notes = check_onsets(
        timing,
        scan.volumes + scan.volumes_before,
        tr,
        in_scans=options.time_units == "scans",
        longest=longest + scan.volumes_before,
    )
    notes += event_notes(timing, scan.volumes * tr)
    for name, column in timing.columns.items():
        if len(column) != scan.volumes or not np.isfinite(column).all():
            raise InputError(
                f"{timing.source}: {name!r} has {np.isfinite(column).sum()} finite values, "
                f"but {scan.name} has {scan.volumes} volumes. Check that the two belong together."
            )
    return notes


def _confounds_of_scan(
    source: GivenRun, bold: Bold | None, scan: _Scan, options: OptionsInForce, notes: list[str]
) -> Confounds:
    """The run's confounds, with its image's own censoring, and no cosines beside an infusion."""
    span = source.span or RowSpan(scan.clock.cut, scan.clock.cut + scan.volumes)
    confounds = read_run_confounds(source, scan.volumes, options[ConfoundOptions], span)
    if bold and bold.censored is not None:
        confounds.spikes |= bold.censored
    if options[BasisOptions].infusion and confounds.has_drift:
        confounds.drop_drift()
        notes.append(
            f"{scan.name}: left out the cosine confounds, which would remove the infusion."
        )
    return confounds


def _censoring_notes(scan: _Scan, confounds: Confounds, kept: Array) -> list[str]:
    """Warnings that much is censored, or that large movements are not."""
    notes = []
    share_lost = 1 - kept.mean()
    if share_lost > _MOST_CENSORED:
        notes.append(
            f"{scan.name}: {share_lost:.0%} of the volumes are censored, which costs much power."
        )
    return notes + motion_notes(scan.name, confounds.displacement, kept)


def _seen_conditions(conditions: list[Condition], frame_times: Array) -> list[Condition]:
    """The conditions for which the scan holds more than a sliver of the response to any event."""
    with_events = [condition for condition in conditions if condition.amplitudes.any()]
    if not with_events:
        return []
    regressors = convolve_all(with_events, canonical(), frame_times)  # volumes × conditions × 1
    peaks = np.abs(regressors).max(axis=(0, 2))
    seen = []
    for condition, peak in zip(with_events, peaks, strict=True):
        trial_peak = canonical().peak(condition.median_duration)[0]
        largest_amplitude = np.abs(condition.amplitudes).max()
        if peak > _SLIVER * trial_peak * largest_amplitude:
            seen.append(condition)
    return seen


def _build_experiment(
    timing: Timing, scan: _Scan, kept: Array, nuisance: dict[str, Array]
) -> Experiment:
    """The experiment of the conditions that the kept volumes show, with a constant if needed."""
    regressors = {name: timing.columns[name] for name in timing.of_interest}
    if lacks_constant(regressors, kept):
        condition_names = [condition.name for condition in timing.conditions]
        name = unused_name("constant", [*condition_names, *regressors, *nuisance])
        nuisance = nuisance | {name: np.ones(scan.volumes)}
    frame_times = scan.frame_times
    seen = _seen_conditions(timing.conditions, frame_times[kept])
    conditions = tuple(orthogonalized(seen, frame_times))
    if not conditions and not regressors:
        if _seen_conditions(timing.conditions, frame_times):
            raise UnusableRun(f"{scan.name}: the responses to all of its events are censored.")
        raise InputError(
            f"{timing.source} has no events that fall within the scan, "
            "so there is nothing to model. Leave this run out."
        )
    return Experiment(scan.clock.tr, frame_times, kept, conditions, regressors, nuisance)


def describe(
    source: GivenRun, bold: Bold | None, options: OptionsInForce, longest: int = 0
) -> DescribedRun:
    """Read and check everything about a run but its voxels.

    `longest` is the number of volumes in the longest run of the analysis, by which a run that was
    stopped early is recognised.
    """
    timing_options = options[TimingOptions]
    ready_design = {}
    if source.files.design:
        ready_design = read_design_columns(source.files.design)
    scan, notes = _read_scan(source, bold, ready_design, timing_options)
    clock = scan.clock
    timing = _read_run_timing(source, scan, ready_design, options)
    notes += _check_timing(timing, scan, timing_options, longest)

    confounds = _confounds_of_scan(source, bold, scan, options, notes)
    confound_columns = take_confound_columns(timing, confounds)
    kept = kept_volumes(confounds, options[ConfoundOptions], scan.starts)
    notes += _censoring_notes(scan, confounds, kept)

    high_pass = high_pass_period(timing_options, timing, confounds, clock.tr)
    drift = joined_drift(scan.starts, scan.volumes, clock.tr, high_pass)
    condition_names = [condition.name for condition in timing.conditions]
    drift = {unused_name(name, condition_names): column for name, column in drift.items()}
    nuisance = useful_nuisance(confound_columns, drift, ready_design, kept, scan.name, notes)
    experiment = _build_experiment(timing, scan, kept, nuisance)

    facts = RunFacts(
        tr=clock.tr,
        start_time=clock.start,
        high_pass=high_pass,
        volumes=scan.volumes,
        confounds=[name for name in confound_columns if name in experiment.nuisance],
        censored_volumes=np.flatnonzero(~kept).tolist(),
        tr_source=clock.tr_source,
        start_time_source=clock.start_source,
    )
    notes += timing.notes + confounds.notes
    return DescribedRun(experiment, timing.conditions, confounds, facts, notes)
