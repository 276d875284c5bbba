"""Tell which package's timing files these are, and read one run's from them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import ExitCode, InputError
from ..model.events import Condition
from ..options.first_level import TimingOptions
from . import afni, freesurfer
from .files import read_text
from .spm.conditions import read_spm_conditions
from .spm.session_info import read_session
from .tables.events import Timing, condition_of, read_events, split_named

# What marks each format that is not read.
_UNREAD_FORMATS = {
    r"^\s*(FileVersion|ResolutionOfTime):": "a BrainVoyager protocol",
    r"^\s*\*\*\* Header Start": "an E-Prime log",
    r"^Scenario -": "a Presentation log",
    r"\A(?!(.*[,\t])?onset[,\t]).*psychopyVersion": "PsychoPy's data file",
    r"^set fmri\(": "FEAT's design.fsf",
}
_HEAD_LENGTH = 20_000  # the characters that are searched for those marks; a round choice
_FSL_WIDTH = 3  # onset, duration and height
_USUAL_HEIGHT = 1  # in FSL's files; a third column that stays within it is taken for heights
_FEWEST_VOLUMES = 10  # a shorter column is never taken for one value a volume; a round choice
_CLOSEST_ONSETS = 0.5  # the least mean spacing of onsets, in the file's unit; a round choice


def _refuse_unread_formats(text: str, path: str) -> None:
    for pattern, description in _UNREAD_FORMATS.items():
        if re.search(pattern, text[:_HEAD_LENGTH], re.MULTILINE):
            raise InputError(
                f"{path} is {description}, which is not read. Give a table with the columns onset, "
                "duration and trial_type, in seconds."
            )


def _every_row_rises(rows: list[list[str]]) -> bool:
    """Whether the numbers increase along each row, as AFNI's onsets usually do."""
    for row in rows:
        steps = np.diff(afni.onsets_in(row))
        if not (steps > 0).all():
            return False
    return True


def _is_afni(rows: list[list[str]], path: str, runs: int, options: TimingOptions) -> bool:
    """Whether a file is AFNI's stim_times for so many `runs`, by the options or by its content."""
    if not rows:
        return False
    if options.timing_format != "auto":
        first_word = rows[0][0]
        has_header = first_word[0] not in "*-+.0123456789"
        return options.timing_format.startswith("afni") and not has_header
    if not afni.could_be_times(rows):
        return False
    if afni.has_marks(rows):
        return True
    widths = {len(row) for row in rows}
    is_1d = path.lower().endswith(".1d")
    rows_fit_runs = len(rows) in (1, runs)
    if widths == {_FSL_WIDTH}:
        return _are_three_onsets(rows, path, is_1d=is_1d, rows_fit_runs=rows_fit_runs)
    if not rows_fit_runs:
        return is_1d
    is_ragged = len(widths) > 1
    return is_1d or is_ragged or min(widths) > _FSL_WIDTH


def _are_three_onsets(
    rows: list[list[str]], path: str, *, is_1d: bool, rows_fit_runs: bool
) -> bool:
    """Whether rows of three numbers are AFNI's onsets, and not FSL's onset, duration and height.

    A file that could be either is refused.
    """
    third_column = [float(row[2]) for row in rows]
    if not rows_fit_runs:
        return is_1d and _every_row_rises(rows) and min(third_column) > _USUAL_HEIGHT
    if max(third_column) <= _USUAL_HEIGHT:
        return False
    if is_1d:
        return True
    if not _every_row_rises(rows):
        return False
    raise InputError(
        f"{path} could hold FSL's onset, duration and height, or three of AFNI's onsets. "
        "Pass --timing-format fsl or afni.",
        ExitCode.USAGE,
    )


def afni_rows(entry: str, runs: int, options: TimingOptions) -> list[list[str]]:
    """The rows of one of AFNI's files, which may span so many `runs`; none for any other file."""
    _, path = split_named(entry)
    if path.lower().endswith((".mat", *freesurfer.EXTENSIONS)):
        return []
    text = read_text(path, may_be_empty=True)
    rows = afni.rows_of(text, path)
    if len(rows) != runs:
        runs = 1
    if _is_afni(rows, path, runs, options):
        return rows
    return []


def _refuse_one_value_a_volume(rows: list[list[str]], path: str) -> None:
    """Refuse a long column of numbers that is a regressor, and not a list of onsets.

    Onsets need not be sorted, but they do not recur, nor crowd into a narrow range.
    """
    if len(rows) < _FEWEST_VOLUMES or any(len(row) != 1 for row in rows):
        return
    if afni.has_marks(rows) or not afni.could_be_times(rows):
        return
    values = np.array(rows, float).ravel()
    has_repeats = len(set(values)) < len(values)
    if has_repeats or np.ptp(values) < len(values) * _CLOSEST_ONSETS:
        raise InputError(
            f"{path} has one value a volume, as FSL's one-entry files and AFNI's stim_file do. "
            "Give onsets, or give convolved regressors with --design."
        )


def _refuse_several_runs(rows: list[list[str]], path: str) -> None:
    """Refuse one of AFNI's files that has a row for each of several runs."""
    if len(rows) <= 1:
        return
    has_empty_run = ["*"] in rows
    if has_empty_run or any(len(row) > 1 for row in rows):
        raise InputError(
            f"{path} is AFNI's stim_times for {len(rows)} runs, with a row each. Give that many "
            "BOLD runs, and the files of all conditions after one --events. For runs that are "
            "joined in one file, pass --run-starts."
        )


def _fsl_doubts(rows: list[list[str]], path: str, options: TimingOptions) -> list[str]:
    """A warning if a file that is read as FSL's could be one row of three of AFNI's onsets."""
    if options.timing_format != "auto" or len(rows) != 1:
        return []
    (row,) = rows
    if len(row) != _FSL_WIDTH or not afni.could_be_times(rows):
        return []
    if float(row[2]) <= _USUAL_HEIGHT:
        return []
    return [
        f"{path} was read as FSL's onset, duration and height. If it holds three of AFNI's "
        "onsets, pass --timing-format afni."
    ]


def _concatenated(parts: Sequence[Condition]) -> Condition:
    """One condition with the events of all its `parts`."""
    return replace(
        parts[0],
        onsets=np.concatenate([part.onsets for part in parts]),
        durations=np.concatenate([part.durations for part in parts]),
        amplitudes=np.concatenate([part.amplitudes for part in parts]),
    )


def read_joined_timing(
    entries: Sequence[str], tr: float, options: TimingOptions, lengths: Sequence[int]
) -> Timing:
    """The timing of one BOLD file that joins runs of these `lengths`, in volumes.

    AFNI's files may have a row for each run. All other times count from the file's start.
    """
    n_runs = len(lengths)
    for entry in entries:
        if len(afni_rows(entry, n_runs, options)) != n_runs:
            return read_timing(entries, tr, options)
    units_a_volume = tr
    if options.time_units == "scans":
        units_a_volume = 1.0
    lengths_in_units = tuple(units_a_volume * length for length in lengths)
    timing = Timing(", ".join(entries))
    parts_by_name = defaultdict(list)
    for index in range(n_runs):
        place = afni.RunInFile(index, lengths_in_units)
        run_timing = read_timing(entries, tr, options, place)
        timing.notes += [note for note in run_timing.notes if note not in timing.notes]
        run_start = tr * sum(lengths[:index])
        for condition in run_timing.conditions:
            shifted = replace(condition, onsets=condition.onsets + run_start)
            parts_by_name[condition.name].append(shifted)
    timing.conditions += map(_concatenated, parts_by_name.values())
    return timing


def read_timing(
    entries: Sequence[str], tr: float, options: TimingOptions, place: afni.RunInFile | None = None
) -> Timing:
    """One run's timing in seconds, from files in any format that we read.

    `place` is this run's, in files that span several.
    """
    if len(entries) == 1 and entries[0].lower().endswith(".mat"):
        session = read_spm_conditions(entries[0])
        return read_session(session, entries[0], tr, options)
    timing = Timing(", ".join(entries))
    has_several_files = len(entries) > 1  # then an empty one is a condition with no events
    for entry in entries:
        _, path = split_named(entry)
        text = read_text(path, may_be_empty=has_several_files)
        _refuse_unread_formats(text, path)
        rows = afni.rows_of(text, path)
        if not place or len(rows) != len(place.lengths):
            _refuse_one_value_a_volume(rows, path)
        is_paradigm = path.lower().endswith(freesurfer.EXTENSIONS)
        if not rows and has_several_files:
            timing.conditions.append(Condition.of(condition_of(entry), []))
        elif is_paradigm and options.timing_format == "auto":
            timing.conditions += freesurfer.read_paradigm(rows, path)
        elif place or _is_afni(rows, path, 1, options):
            if not place:
                _refuse_several_runs(rows, path)
            afni.read_run(rows, condition_of(entry), path, place, options, timing)
        else:
            file_timing = read_events([entry], options)
            timing.conditions += file_timing.conditions
            timing.notes += file_timing.notes + _fsl_doubts(rows, path, options)
            timing.has_response_times |= file_timing.has_response_times
    ignored = options.ignore_conditions
    timing.conditions = [
        condition for condition in timing.conditions if condition.name not in ignored
    ]
    if options.time_units == "scans":
        timing.conditions = [condition.in_seconds(tr) for condition in timing.conditions]
    return timing
