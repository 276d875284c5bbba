"""Events tables and FSL three-column timing files."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...errors import InputError, counted, listing
from ...limits import check_limit
from ...model.design import unused_name
from ...model.events import Condition, modulate
from ...options.first_level import TimingOptions
from ..files import decode, stem_of
from .slips import measured, without_codes
from .table import Table, parse_table

DEFAULT_CONDITION = "task"
# Seconds. A round bound, above any usual median in seconds and below any in milliseconds.
_LONGEST_RESPONSE = 60.0
_GUESSED_ENCODINGS = {"cp1252": "Windows-1252", "cp932": "Shift-JIS", "latin-1": "Latin-1"}


@dataclass
class Timing:
    """A run's experiment as the user gave it. `columns` are ready regressors, not convolved.

    Those named in `of_interest` get a contrast by default; the others count as confounds.
    """

    source: str
    conditions: list[Condition] = field(default_factory=list)
    columns: dict[str, Array] = field(default_factory=dict)
    of_interest: list[str] = field(default_factory=list)
    high_pass: float | None = None
    notes: list[str] = field(default_factory=list)
    has_response_times: bool = False  # whether the column that was asked for could be read


def split_named(entry: str) -> tuple[str | None, str]:
    """The condition and path in `NAME=FILE`; a plain path has no name."""
    if "=" not in entry or os.path.lexists(entry):
        return None, entry
    name, _, path = entry.partition("=")
    return name, path


def condition_of(entry: str) -> str:
    """The name of the one condition in a timing file."""
    name, path = split_named(entry)
    return name or re.sub(r"\.run\d+$", "", stem_of(path))


def read_events(entries: Sequence[str], options: TimingOptions) -> Timing:
    """Read one run's events table, or its three-column files, one a condition."""
    timing = Timing(", ".join(entries))
    for entry in entries:
        _, path = split_named(entry)
        text, encoding = decode(path)
        if guess := _GUESSED_ENCODINGS.get(encoding):
            timing.notes.append(
                f"{path} was read as {guess}. If names look wrong, save it as UTF-8."
            )
        table = parse_table(text, path, "onset")
        check_limit("events", len(table.rows), path)
        if table.has_header:
            _add_events_table(table, options, timing)
        else:
            timing.conditions.append(_three_column_condition(table, condition_of(entry)))
    return timing


def _onsets_and_durations(
    table: Table, onset_column: str, duration_column: str, row_mask: Array
) -> tuple[Array, Array]:
    """The times of all rows, checked within `row_mask` and NaN outside it."""
    remedy = "Give a time in seconds, or leave the row's condition unmodelled"
    onsets = table.complete(onset_column, row_mask, remedy)
    durations = table.complete(duration_column, row_mask, remedy)
    is_negative = durations < 0
    if is_negative.any():
        row = int(is_negative.argmax())
        raise table.refusal(row, duration_column, f"{durations[row]:g} is negative. Correct it.")
    return onsets, durations


def _three_column_condition(table: Table, name: str) -> Condition:
    """The condition in one of FSL's files of onsets, durations and amplitudes."""
    if len(table.names) != 3:
        raise InputError(
            f"{table.path} has no header and {counted(len(table.names), 'column')}. An "
            "events table needs "
            "'onset' and 'duration' in its header, and an FSL timing file three columns. "
            "AFNI's stim_times need a row a run, and may need --timing-format afni; FreeSurfer's "
            "paradigm files must end in .par."
        )
    onset_column, duration_column, amplitude_column = table.names
    all_rows = np.ones(len(table.rows), bool)
    onsets, durations = _onsets_and_durations(table, onset_column, duration_column, all_rows)
    amplitudes = table.complete(amplitude_column)
    is_event = amplitudes != 0  # FEAT users mark an empty condition with "0 0 0"
    return Condition(name, onsets[is_event], durations[is_event], amplitudes[is_event])


def _condition_labels(table: Table, options: TimingOptions, notes: list[str]) -> Array:
    """The name of each row's condition."""
    column = options.condition_column or table.find("trial_type")
    if column:
        # Unicode has two spellings of an accented letter, which must not make two conditions.
        labels = [unicodedata.normalize("NFC", cell) for cell in table.text(column)]
        return np.array(labels, object)
    if len(table.names) > 2:
        notes.append(
            f"{table.path} has no trial_type, so all events form one condition, "
            f"{DEFAULT_CONDITION!r}. Name another column with --condition-column."
        )
    return np.full(len(table.rows), DEFAULT_CONDITION, object)


def _amplitudes(
    table: Table, options: TimingOptions, is_modelled: Array, notes: list[str]
) -> Array:
    """Each row's amplitude: 1 if no column gives it, and 0 where that column has n/a."""
    column = options.amplitude_column or table.find("amplitude") or table.find("modulation")
    if not column or column == "none":
        return np.ones(len(is_modelled))
    amplitudes = measured(table, column, is_modelled, notes)
    if is_modelled.any() and np.isnan(amplitudes).all():
        # This raises the error that names the row.
        table.complete(column, is_modelled, "Fill it in, or pass --amplitude-column none")
    n_missing = int(np.isnan(amplitudes[is_modelled]).sum())
    if n_missing:
        notes.append(
            f"{table.path}: left out {counted(n_missing, 'event')} whose {column!r} is n/a."
        )
    amplitudes = np.nan_to_num(amplitudes)
    if not options.amplitude_column and (amplitudes[is_modelled] != 1).any():
        notes.append(f"Events are scaled by their {column!r} column; see --amplitude-column.")
    return amplitudes


def _rows_by_onset(row_mask: Array, onsets: Array) -> Array:
    """The indices of the rows in `row_mask`, in the order of their onsets."""
    rows = np.flatnonzero(row_mask)
    return rows[np.argsort(onsets[rows], kind="stable")]


def _add_events_table(table: Table, options: TimingOptions, timing: Timing) -> None:
    """Add to `timing` the conditions of a table that has a header, each with its modulators."""
    table.text("onset")  # a lack of onsets is refused before any other flaw
    labels = _condition_labels(table, options, timing.notes)
    is_unnamed = np.array([label.lower() in ("", "n/a") for label in labels], bool)
    if is_unnamed.any():
        timing.notes.append(
            f"{table.path}: ignored {counted(is_unnamed.sum(), 'row')} whose condition is n/a."
        )
    is_ignored = np.array([label in options.ignore_conditions for label in labels], bool)
    is_modelled = ~is_unnamed & ~is_ignored
    onsets, durations = _onsets_and_durations(table, "onset", "duration", is_modelled)
    amplitudes = _amplitudes(table, options, is_modelled, timing.notes)
    names = sorted(set(labels[is_modelled]))
    check_limit("conditions", len(names), table.path)
    for name in names:
        in_condition = is_modelled & (labels == name)
        rows = _rows_by_onset(in_condition, onsets)
        parent = Condition(name, onsets[rows], durations[rows], amplitudes[rows], rows=rows)
        columns = _modulator_columns(name, table, options, in_condition, timing.notes)
        modulators = {f"{name}_x_{column}": values[rows] for column, values in columns.items()}
        timing.notes += missed_trials(table.path, modulators)
        timing.conditions.append(parent)
        timing.conditions += modulate(parent, modulators, orthogonalize=options.orthogonalize)
    if options.response_time:
        timing.conditions.append(
            _response_time_condition(table, options.response_time, onsets, is_modelled, names)
        )
        timing.has_response_times = True


def _response_time_condition(
    table: Table, column: str, onsets: Array, is_modelled: Array, taken_names: Sequence[str]
) -> Condition:
    """All modelled trials that have a response time, lasting as long (Mumford et al. 2024).

    A time of 0 or less marks a missed trial. Like a modulator, it has no trials of its own.
    """
    times, _ = without_codes(table.numbers(column, is_modelled), column)
    is_answered = is_modelled & (times > 0)
    if is_answered.any():
        median_time = np.median(times[is_answered])
        if median_time > _LONGEST_RESPONSE:
            raise InputError(
                f"{table.path}: {column!r} looks like milliseconds, with a median of "
                f"{median_time:g}. Give response times in seconds."
            )
    rows = _rows_by_onset(is_answered, onsets)
    name = unused_name(column, taken_names)
    amplitudes = np.ones(len(rows))
    return Condition(name, onsets[rows], times[rows], amplitudes, parent=name, rows=rows)


def missed_trials(source: str, modulators: Mapping[str, Array]) -> list[str]:
    """A warning for each modulator that lacks a value for some trials."""
    notes = []
    for name, values in modulators.items():
        n_missing = np.isnan(values).sum()
        if n_missing:
            notes.append(
                f"{source}: {n_missing} of {len(values)} trials have no value for {name!r}. "
                "It is centred over the others, and these count for the condition alone."
            )
    return notes


def _modulator_columns(
    condition: str, table: Table, options: TimingOptions, in_condition: Array, notes: list[str]
) -> dict[str, Array]:
    """The columns that modulate a condition, with NaN outside its rows.

    A modulator is named as `CONDITION:COLUMN`. A bare column modulates wherever it has values.
    """
    columns = {}
    for entry in options.modulators:
        if table.find(entry):  # a heading may have a colon too
            owner = ""
            column = entry
        else:
            owner, _, column = entry.rpartition(":")
        if table.find(column) is None:
            raise InputError(
                f"{table.path} has no column {column!r} for --modulators. "
                f"Its columns are {listing(table.names)}."
            )
        if owner in ("", condition):
            values = measured(table, column, in_condition, notes)
            if owner or not np.isnan(values).all():
                columns[column] = values
    return columns
