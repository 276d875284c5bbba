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


@dataclass(frozen=True)
class RunInputs:
    """Runs as a user lists them. Down to `metadata`, a list is empty or has one entry a run."""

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
        """From traits or flags, among which others may be; one entry needs no list."""
        lists: dict[str, Any] = {name: as_list(values.get(name)) for name in LISTS}
        return cls(**lists, n_volumes=values.get("n_volumes"))

    @classmethod
    def joined(cls, parts: Sequence["RunInputs"]) -> Self:
        """The runs of all `parts`, which are described alike."""
        return cls.of({name: [v for part in parts for v in getattr(part, name)] for name in LISTS})

    def traits(self) -> dict[str, Any]:
        """The lists that are set, for a workflow's inputnode."""
        return {name: list(entries) for name in LISTS if (entries := getattr(self, name))}

    @property
    def ways_described(self) -> int:
        ways = (self.events_files, self.design_files, self.subject_info, self.session_info)
        return sum(map(bool, ways))


LISTS = tuple(each.name for each in fields(RunInputs) if each.name != "n_volumes")
_PER_RUN = tuple(
    name for name in LISTS if name not in ("bold_files", "contrasts", "known_conditions")
)


@dataclass(frozen=True)
class GivenRun:
    """What was given for one run."""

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
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def _paths(value: Any) -> tuple[str, ...]:
    """SpecifySPMModel nests the lists of the runs that it joins."""
    if isinstance(value, list | tuple):
        return tuple(path for part in value for path in _paths(part))
    return () if value is None else (os.fspath(value),)


def _bold_runs(given: Sequence[Any], sessions: Sequence[Any]) -> list[tuple[str, ...]]:
    runs = [_paths(each) for each in given or [s["scans"] for s in sessions if "scans" in s]]
    if len(runs) > 1 and len(runs[0]) == 1 and open_bold(runs[0]).volumes == 1:
        return [sum(runs, ())]  # 3D files are the volumes of one run
    firsts: dict[str, int] = {}
    for index, run in enumerate(runs):
        if firsts.setdefault(os.path.realpath(run[0]), index) != index:
            raise InputError(
                f"{runs[index][0]} is given twice, which would count its evidence twice. "
                "Give each run once."
            )
    return runs


def _one_a_run(inputs: RunInputs, count: int) -> dict[str, list[Any]]:
    """Every list with `count` entries, which are None where it was not given."""
    lists = {name: list(getattr(inputs, name)) for name in _PER_RUN}
    if count == 1 and inputs.events_files:
        lists["events_files"] = [[p for each in inputs.events_files for p in _paths(each)]]
    for name, values in lists.items():
        if not values or (name in _MAY_BE_SHARED and len(values) == 1):
            lists[name] = (values or [None]) * count
        elif len(values) != count:
            raise InputError(
                f"For {counted(count, 'BOLD run')}, the number of "
                f"{name.replace('_', ' ')} is {len(values)}. "
                "Give one for each run, in the same order.",
                ExitCode.USAGE,
            )
    return lists


def _spanned(
    entries: Sequence[str], bolds: Sequence[Sequence[str]], inputs: RunInputs, timing: TimingOptions
) -> tuple[float, ...]:
    """The runs' lengths, where all timing files are AFNI's and each is for all the runs."""
    files = []
    for entry in entries if len(bolds) > 1 else ():
        files.append(afni_rows(entry, len(bolds), timing))
        if not files[-1]:
            return ()
    if not files:
        return ()
    lengths = []
    for paths, metadata in zip(bolds, chain(inputs.metadata, repeat(None)), strict=False):
        bold = open_bold(paths)
        unit = 1.0 if timing.time_units == "scans" else read_clock(bold, timing, metadata).tr
        lengths.append(bold.volumes * unit)
    if all(len(rows) == len(bolds) for rows in files):
        return tuple(lengths)
    last = max((onset for rows in files for row in rows for onset in onsets_in(row)), default=0.0)
    may_be_one_each = len(inputs.events_files) == len(bolds)
    if may_be_one_each and not 1.1 * max(lengths) < last < sum(lengths):
        return ()
    is_for_all = (len(rows) == len(bolds) or is_global(rows, lengths) for rows in files)
    return tuple(lengths) if all(is_for_all) else ()


def _over_all_runs(
    inputs: RunInputs, bolds: Sequence[Sequence[str]]
) -> tuple[RunInputs, list[RowSpan]]:
    """AFNI writes one table of motion, and one of censoring, for all runs in turn."""
    lone = {name: getattr(inputs, name) for name in _MAY_SPAN_RUNS}
    lone = {name: paths[0] for name, paths in lone.items() if len(paths) == 1 and paths[0]}
    if len(bolds) < 2 or not lone:
        return inputs, []
    *starts, total = accumulate((open_bold(paths).volumes for paths in bolds), initial=0)
    shared: dict[str, Any] = {
        name: [path] * len(bolds)
        for name, path in lone.items()
        if len(read_whole(path).rows) == total
    }
    return replace(inputs, **shared), [RowSpan(start, total) for start in starts]


def gather(inputs: RunInputs, timing: TimingOptions) -> list[GivenRun]:
    """One source a run."""
    bolds = _bold_runs(inputs.bold_files, inputs.session_info)
    count = len(bolds) or max(len(inputs.subject_info), len(inputs.session_info), 1)
    entries = list(dict.fromkeys(path for each in inputs.events_files for path in _paths(each)))
    spanned = _spanned(entries, bolds, inputs, timing)
    inputs, spans = _over_all_runs(inputs, bolds)
    lists = _one_a_run(
        replace(inputs, events_files=[entries] * count) if spanned else inputs, count
    )
    if inputs.ways_described > 1:
        raise InputError(
            "Describe the experiment in one way: events, a design, subject_info or session_info.",
            ExitCode.USAGE,
        )

    def source(index: int) -> GivenRun:
        def path(name: str) -> str | None:
            return lists[name][index] and os.fspath(lists[name][index])

        files = RunFiles(
            bold=bolds[index] if bolds else None,
            events=_paths(lists["events_files"][index]) or None,
            confounds=path("confounds_files"),
            design=path("design_files"),
            design_contrasts=path("design_contrasts"),
            mask=path("mask_files"),
            realignment=path("realignment_parameters"),
            outliers=path("outlier_files"),
        )
        bunch, session = lists["subject_info"][index], lists["session_info"][index]
        session = session if bunch is None else bunch_to_session(bunch, "subject_info")
        return GivenRun(
            files,
            session,
            lists["metadata"][index],
            inputs.n_volumes,
            RunInFile(index, spanned) if spanned else None,
            spans[index] if spans else None,
        )

    return [source(index) for index in range(count)]
