"""Tell which package's timing files these are, and read one run's from them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import ExitCode, InputError
from ..model.events import Condition
from ..options.first_level import TimingOptions
from . import afni, freesurfer
from .files import read_text
from .spm.conditions import read_spm_conditions
from .spm.session_info import read_session
from .tables.events import Timing, condition_of, read_events, split_named

_NOT_READ = {
    r"^\s*(FileVersion|ResolutionOfTime):": "a BrainVoyager protocol",
    r"^\s*\*\*\* Header Start": "an E-Prime log",
    r"^Scenario -": "a Presentation log",
    r"\A(?!(.*[,\t])?onset[,\t]).*psychopyVersion": "PsychoPy's data file",
    r"^set fmri\(": "FEAT's design.fsf",
}


def _refuse_if_not_read(text: str, path: str) -> None:
    for pattern, what in _NOT_READ.items():
        if re.search(pattern, text[:20_000], re.MULTILINE):
            raise InputError(
                f"{path} is {what}, which is not read. Give a table with the columns onset, "
                "duration and trial_type, in seconds."
            )


def _rises(rows: list[list[str]]) -> bool:
    return all((np.diff(afni.onsets_in(row)) > 0).all() for row in rows)


def _is_afni(rows: list[list[str]], path: str, runs: int, options: TimingOptions) -> bool:
    if options.timing_format != "auto" or not rows:
        return (
            options.timing_format.startswith("afni")
            and bool(rows)
            and rows[0][0][0] in "*-+.0123456789"
        )
    if not afni.could_be_times(rows):
        return False
    widths, is_1d = {len(row) for row in rows}, path.lower().endswith(".1d")
    if afni.has_marks(rows) or len(widths) > 1 and len(rows) in (1, runs):
        return True
    if len(rows) not in (1, runs):
        return is_1d and (widths != {3} or _rises(rows) and min(float(r[2]) for r in rows) > 1)
    if widths != {3}:
        return is_1d or min(widths) > 3
    if max(float(row[2]) for row in rows) <= 1:
        return False
    if is_1d or not _rises(rows):
        return is_1d
    raise InputError(
        f"{path} could hold FSL's onset, duration and height, or three of AFNI's onsets. "
        "Pass --timing-format fsl or afni.",
        ExitCode.USAGE,
    )


def afni_rows(entry: str, runs: int, options: TimingOptions) -> list[list[str]]:
    """The rows of one of AFNI's files, which may span so many `runs`; none for any other file."""
    path = split_named(entry)[1]
    if path.lower().endswith((".mat", *freesurfer.EXTENSIONS)):
        return []
    rows = afni.rows_of(read_text(path, may_be_empty=True), path)
    return rows if _is_afni(rows, path, runs if len(rows) == runs else 1, options) else []


def _refuse_one_value_a_volume(rows: list[list[str]], path: str) -> None:
    """Onsets need not be sorted, but they do not recur."""
    is_column = len(rows) > 9 and all(len(row) == 1 for row in rows) and not afni.has_marks(rows)
    if not is_column or not afni.could_be_times(rows):
        return
    values = np.array(rows, float).ravel()
    if len(set(values)) < len(values) or np.ptp(values) < len(values) / 2:
        raise InputError(
            f"{path} has one value a volume, as FSL's one-entry files and AFNI's stim_file do. "
            "Give onsets, or give convolved regressors with --design."
        )


def _check_one_run(rows: list[list[str]], path: str) -> None:
    if len(rows) > 1 and (["*"] in rows or any(len(each) > 1 for each in rows)):
        raise InputError(
            f"{path} is AFNI's stim_times for {len(rows)} runs, with a row each. Give that many "
            "BOLD runs, and the files of all conditions after one --events. For runs that are "
            "joined in one file, pass --run-starts."
        )


def _doubts(rows: list[list[str]], path: str, options: TimingOptions) -> list[str]:
    """For a file that is read as FSL's."""
    is_row = len(rows) == 1 and len(rows[0]) == 3 and afni.could_be_times(rows)
    if options.timing_format != "auto" or not is_row or float(rows[0][2]) <= 1:
        return []
    return [
        f"{path} was read as FSL's onset, duration and height. If it holds three of AFNI's "
        "onsets, pass --timing-format afni."
    ]


def read_joined_timing(
    entries: Sequence[str], tr: float, options: TimingOptions, lengths: Sequence[int]
) -> Timing:
    """For one file that joins runs of these `lengths`, in volumes.

    AFNI's files may have a row for each run. All other times count from the file's start.
    """
    if any(len(afni_rows(entry, len(lengths), options)) != len(lengths) for entry in entries):
        return read_timing(entries, tr, options)
    unit = 1.0 if options.time_units == "scans" else tr
    in_units = tuple(unit * length for length in lengths)
    timing, parts = Timing(", ".join(entries)), defaultdict(list)
    for index in range(len(lengths)):
        run = read_timing(entries, tr, options, afni.RunInFile(index, in_units))
        timing.notes += [note for note in run.notes if note not in timing.notes]
        for condition in run.conditions:
            onsets = condition.onsets + tr * sum(lengths[:index])
            parts[condition.name].append(replace(condition, onsets=onsets))
    for of_runs in parts.values():
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in of_runs])
            for name in ("onsets", "durations", "amplitudes")
        }
        timing.conditions.append(replace(of_runs[0], **joined))
    return timing


def read_timing(
    entries: Sequence[str], tr: float, options: TimingOptions, place: afni.RunInFile | None = None
) -> Timing:
    """In seconds. `place` is this run's, in files that span several."""
    if len(entries) == 1 and entries[0].lower().endswith(".mat"):
        return read_session(read_spm_conditions(entries[0]), entries[0], tr, options)
    timing = Timing(", ".join(entries))
    for entry in entries:
        path = split_named(entry)[1]
        text = read_text(path, may_be_empty=len(entries) > 1)
        _refuse_if_not_read(text, path)
        rows = afni.rows_of(text, path)
        if not place or len(rows) != len(place.lengths):
            _refuse_one_value_a_volume(rows, path)
        if not rows and len(entries) > 1:
            timing.conditions.append(Condition.of(condition_of(entry), []))
        elif path.lower().endswith(freesurfer.EXTENSIONS) and options.timing_format == "auto":
            timing.conditions += freesurfer.read_paradigm(rows, path)
        elif place or _is_afni(rows, path, 1, options):
            if not place:
                _check_one_run(rows, path)
            afni.read_run(rows, condition_of(entry), path, place, options, timing)
        else:
            own = read_events([entry], options)
            timing.conditions += own.conditions
            timing.notes += own.notes + _doubts(rows, path, options)
            timing.has_response_times |= own.has_response_times
    timing.conditions = [c for c in timing.conditions if c.name not in options.ignore_conditions]
    if options.time_units == "scans":
        timing.conditions = [condition.in_seconds(tr) for condition in timing.conditions]
    return timing
