"""Sort a user's lists of files and objects into runs."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate, chain, repeat
from typing import Any, Self

from ...errors import ExitCode, InputError, counted
from ...io.afni import RunInFile, is_global, onsets_in
from ...io.files import FilePath
from ...io.images.bold import open_bold
from ...io.images.clock import read_clock
from ...io.spm.session_info import bunch_to_session
from ...io.stored.provenance import RunFiles
from ...io.tables.censoring import RowSpan
from ...io.tables.confound_table import read_whole
from ...io.timing import afni_rows
from ...options.first_level import TimingOptions

_MAY_SPAN_RUNS = ("confounds_files", "outlier_files", "realignment_parameters")
_MAY_BE_SHARED = ("mask_files", "design_contrasts")
# A run's own events may end a little after it does, so times count as global only beyond this many
# times the longest run. A round choice.
_CLEARLY_PAST_A_RUN = 1.1


@dataclass(frozen=True)
class RunInputs:
    """Runs as a user lists them. Down to `metadata`, a list is empty or has one entry for each run.

    But one mask or file of contrasts may serve all runs, and AFNI's files may span them.
    `subject_info` and `session_info` are Nipype's descriptions of a run. `metadata` are the BIDS
    sidecars. `n_volumes` is the length of a run that has no image.
    """

    bold_files: Sequence[Any] = ()  # a file, or a list of 3D files
    events_files: Sequence[Any] = ()  # a file, or a list of files with one condition each
    confounds_files: Sequence[FilePath | None] = ()
    design_files: Sequence[FilePath] = ()
    design_contrasts: Sequence[FilePath] = ()
    mask_files: Sequence[FilePath | None] = ()
    realignment_parameters: Sequence[FilePath] = ()
    outlier_files: Sequence[FilePath] = ()
    subject_info: Sequence[Any] = ()
    session_info: Sequence[Mapping[str, Any]] = ()
    metadata: Sequence[Mapping[str, Any]] = ()
    contrasts: Sequence[Any] = ()
    known_conditions: Sequence[str] = ()  # other subjects have them, so contrasts may name them
    n_volumes: int | None = None

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """The inputs among traits or flags, which may hold others. One entry needs no list."""
        lists: dict[str, Any] = {name: as_list(values.get(name)) for name in LISTS}
        return cls(**lists, n_volumes=values.get("n_volumes"))

    @classmethod
    def joined(cls, parts: Sequence["RunInputs"]) -> Self:
        """The runs of all `parts`, which are described alike."""
        lists = {}
        for name in LISTS:
            lists[name] = [entry for part in parts for entry in getattr(part, name)]
        return cls.of(lists)

    def traits(self) -> dict[str, Any]:
        """The lists that are set, for a workflow's inputnode."""
        lists = {}
        for name in LISTS:
            entries = getattr(self, name)
            if entries:
                lists[name] = list(entries)
        return lists

    @property
    def ways_described(self) -> int:
        """In how many of the four possible ways the experiment is described."""
        ways = (self.events_files, self.design_files, self.subject_info, self.session_info)
        return len([way for way in ways if way])


LISTS = tuple(field.name for field in fields(RunInputs) if field.name != "n_volumes")
_PER_RUN = tuple(
    name for name in LISTS if name not in ("bold_files", "contrasts", "known_conditions")
)


@dataclass(frozen=True)
class GivenRun:
    """What was given for one run.

    `session` describes it as Nipype's session_info does, and `metadata` is its BIDS sidecar.
    `volumes` is its stated length, for a run that has no image.
    """

    files: RunFiles
    session: Mapping[str, Any] | None = None
    metadata: Mapping[str, Any] | None = None
    volumes: int | None = None
    place: RunInFile | None = None  # in timing files that span several runs
    span: RowSpan | None = None  # in tables that do

    @property
    def bold(self) -> tuple[str, ...]:
        return self.files.bold or ()

    @property
    def events(self) -> tuple[str, ...]:
        return self.files.events or ()


def as_list(value: Any) -> list[Any]:
    """A list or tuple as a list, None as an empty one, and anything else as a list of one."""
    if isinstance(value, list | tuple):
        return list(value)
    if value is None:
        return []
    return [value]


def _flat_paths(value: Any) -> tuple[str, ...]:
    """All the paths in nested lists. SpecifySPMModel nests the lists of the runs that it joins."""
    if isinstance(value, list | tuple):
        return tuple(path for part in value for path in _flat_paths(part))
    if value is None:
        return ()
    return (os.fspath(value),)


def _optional_path(value: Any) -> str | None:
    """A path as a string. None, or any other empty value, stays as it is."""
    if not value:
        return value
    return os.fspath(value)


def _bold_runs(bold_files: Sequence[Any], sessions: Sequence[Any]) -> list[tuple[str, ...]]:
    """Each run's image files, from `bold_files` or else from the sessions' scans."""
    entries = bold_files or [session["scans"] for session in sessions if "scans" in session]
    runs = [_flat_paths(entry) for entry in entries]
    if len(runs) > 1 and len(runs[0]) == 1 and open_bold(runs[0]).volumes == 1:
        return [_flat_paths(runs)]  # 3D files are the volumes of one run
    seen = set()
    for paths in runs:
        real_path = os.path.realpath(paths[0])
        if real_path in seen:
            raise InputError(
                f"{paths[0]} is given twice, which would count its evidence twice. "
                "Give each run once."
            )
        seen.add(real_path)
    return runs


def _entries_by_run(inputs: RunInputs, n_runs: int) -> list[dict[str, Any]]:
    """Each run's entry of every list, by the list's name; None where a list was not given."""
    lists = {name: list(getattr(inputs, name)) for name in _PER_RUN}
    if n_runs == 1 and inputs.events_files:
        lists["events_files"] = [[_flat_paths(entry) for entry in inputs.events_files]]
    for name, values in lists.items():
        if not values:
            lists[name] = [None] * n_runs
        elif name in _MAY_BE_SHARED and len(values) == 1:
            lists[name] = values * n_runs
        elif len(values) != n_runs:
            raise InputError(
                f"For {counted(n_runs, 'BOLD run')}, the number of "
                f"{name.replace('_', ' ')} is {len(values)}. "
                "Give one for each run, in the same order.",
                ExitCode.USAGE,
            )
    entries_by_run = []
    for index in range(n_runs):
        entries_by_run.append({name: values[index] for name, values in lists.items()})
    return entries_by_run


def _run_lengths(
    bolds: Sequence[Sequence[str]], inputs: RunInputs, timing: TimingOptions
) -> tuple[float, ...]:
    """Each run's length in the unit of the onsets: seconds, or scans."""
    sidecars = chain(inputs.metadata, repeat(None))
    lengths = []
    for paths, metadata in zip(bolds, sidecars, strict=False):
        bold = open_bold(paths)
        volume_length = 1.0
        if timing.time_units != "scans":
            volume_length = read_clock(bold, timing, metadata).tr
        lengths.append(bold.volumes * volume_length)
    return tuple(lengths)


def _spanned_lengths(
    entries: Sequence[str], bolds: Sequence[Sequence[str]], inputs: RunInputs, timing: TimingOptions
) -> tuple[float, ...]:
    """The runs' lengths, where all timing files are AFNI's and each is for all the runs; else ().

    Such a file has a row for each run, or global times, which count from the first run's start.
    """
    n_runs = len(bolds)
    if n_runs < 2 or not entries:
        return ()
    rows_by_file = []
    for entry in entries:
        rows = afni_rows(entry, n_runs, timing)
        if not rows:
            return ()
        rows_by_file.append(rows)
    lengths = _run_lengths(bolds, inputs, timing)
    if all(len(rows) == n_runs for rows in rows_by_file):
        return lengths

    onsets: list[float] = []
    for row in chain.from_iterable(rows_by_file):
        onsets += onsets_in(row)
    last_onset = max(onsets, default=0.0)
    may_be_one_each = len(inputs.events_files) == n_runs
    is_clearly_global = _CLEARLY_PAST_A_RUN * max(lengths) < last_onset < sum(lengths)
    if may_be_one_each and not is_clearly_global:
        return ()
    if all(len(rows) == n_runs or is_global(rows, lengths) for rows in rows_by_file):
        return lengths
    return ()


def _share_spanning_tables(
    inputs: RunInputs, bolds: Sequence[Sequence[str]]
) -> tuple[RunInputs, list[RowSpan]]:
    """The inputs with each table that spans all runs listed for each; and each run's rows there.

    AFNI writes one table of motion, and one of censoring, for all runs in turn.
    """
    lone_tables = {}
    for name in _MAY_SPAN_RUNS:
        paths = getattr(inputs, name)
        if len(paths) == 1 and paths[0]:
            lone_tables[name] = paths[0]
    if len(bolds) < 2 or not lone_tables:
        return inputs, []
    volumes = [open_bold(paths).volumes for paths in bolds]
    *starts, total = accumulate(volumes, initial=0)
    shared: dict[str, Any] = {}
    for name, path in lone_tables.items():
        if len(read_whole(path).rows) == total:
            shared[name] = [path] * len(bolds)
    return replace(inputs, **shared), [RowSpan(start, total) for start in starts]


def _run_files(bold: tuple[str, ...] | None, entries: Mapping[str, Any]) -> RunFiles:
    """One run's files, from its `entries` in the user's lists."""
    return RunFiles(
        bold=bold,
        events=_flat_paths(entries["events_files"]) or None,
        confounds=_optional_path(entries["confounds_files"]),
        design=_optional_path(entries["design_files"]),
        design_contrasts=_optional_path(entries["design_contrasts"]),
        mask=_optional_path(entries["mask_files"]),
        realignment=_optional_path(entries["realignment_parameters"]),
        outliers=_optional_path(entries["outlier_files"]),
    )


def gather(inputs: RunInputs, timing: TimingOptions) -> list[GivenRun]:
    """Sort the user's lists into what was given for each run."""
    bolds = _bold_runs(inputs.bold_files, inputs.session_info)
    n_runs = len(bolds) or max(len(inputs.subject_info), len(inputs.session_info), 1)
    all_events = [path for entry in inputs.events_files for path in _flat_paths(entry)]
    all_events = list(dict.fromkeys(all_events))
    lengths = _spanned_lengths(all_events, bolds, inputs, timing)
    inputs, spans = _share_spanning_tables(inputs, bolds)
    if lengths:
        inputs = replace(inputs, events_files=[all_events] * n_runs)
    entries_by_run = _entries_by_run(inputs, n_runs)
    if inputs.ways_described > 1:
        raise InputError(
            "Describe the experiment in one way: events, a design, subject_info or session_info.",
            ExitCode.USAGE,
        )

    sources = []
    for index, entries in enumerate(entries_by_run):
        bold = bolds[index] if bolds else None
        files = _run_files(bold, entries)
        session = entries["session_info"]
        if entries["subject_info"] is not None:
            session = bunch_to_session(entries["subject_info"], "subject_info")
        source = GivenRun(files, session, entries["metadata"], inputs.n_volumes)
        if lengths:
            source = replace(source, place=RunInFile(index, lengths))
        if spans:
            source = replace(source, span=spans[index])
        sources.append(source)
    return sources
