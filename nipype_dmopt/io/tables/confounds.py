"""Confound tables of every fMRIPrep version, and headerless motion parameters."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError, listing
from ...options.first_level import ConfoundOptions
from ..documents import read_json
from ..files import FilePath, read_text, require_file, sidecar_of
from ..inheritance import tables_beside
from .table import Table, parse_table, read_table

_TRANSLATIONS, _ROTATIONS = ([f"{kind}_{axis}" for axis in "xyz"] for kind in ("trans", "rot"))
_MOTION = _TRANSLATIONS + _ROTATIONS
_AFNI_MOTION = [f"{kind}_{axis}" for kind in ("rot", "trans") for axis in "zxy"]  # in degrees
_TISSUES = ["csf", "white_matter"]
_OLD_NAMES = {
    **dict(zip(["X", "Y", "Z", "RotX", "RotY", "RotZ"], _MOTION, strict=True)),
    "CSF": "csf",
    "WhiteMatter": "white_matter",
    "GlobalSignal": "global_signal",
    "stdDVARS": "std_dvars",
    "non-stdDVARS": "dvars",
    "FramewiseDisplacement": "framewise_displacement",
    "aCompCor": "a_comp_cor_",
    "tCompCor": "t_comp_cor_",
    "Cosine": "cosine",
    "NonSteadyStateOutlier": "non_steady_state_outlier",
}
_COMPONENTS = 6  # the usual number of aCompCor components
_HEAD_RADIUS = 50.0  # mm, on which Power et al. (2012) measure rotations
_COSINE = re.compile(r"cosine_?\d+")
_STARTS_WITH_NA = re.compile(r"derivative|framewise.displacement|dvars|rmsd|^fd$", re.IGNORECASE)


def _expanded(names: list[str]) -> list[str]:
    suffixes = ("", "_derivative1", "_power2", "_derivative1_power2")
    return [name + suffix for name in names for suffix in suffixes]


STRATEGIES = {
    "none": [],
    "motion": _MOTION,
    "motion24": _expanded(_MOTION),
    "simple": _expanded(_MOTION) + _TISSUES,
    "compcor": [*_MOTION, "cosine*"],
    "full": _expanded([*_MOTION, *_TISSUES, "global_signal"]),
}


@dataclass
class Confounds:
    """The chosen columns, the volumes to censor, and the requests that were not met."""

    censored: Array
    columns: dict[str, Array] = field(default_factory=dict)
    unmatched: list[str] = field(default_factory=list)
    available: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    displacement: Array | None = None  # in mm, for the report

    @property
    def has_drift(self) -> bool:
        return any(map(_COSINE.fullmatch, self.columns))

    def drop_drift(self) -> None:
        self.columns = {n: c for n, c in self.columns.items() if not _COSINE.fullmatch(n)}


def current_name(name: str) -> str:
    """Today's name for a column of an early fMRIPrep.

    >>> current_name("aCompCor03"), current_name("RotX"), current_name("X1")
    ('a_comp_cor_03', 'rot_x', 'X1')
    """
    stem = re.sub(r"(?<=[a-z]{2})(\d+|\*)$", "", name)
    return _OLD_NAMES[stem] + name[len(stem) :] if stem in _OLD_NAMES else name


def _multiple_regressors(path: FilePath) -> Table:
    """SPM's matrix `R`, with any `names`."""
    from scipy.io import loadmat

    require_file(path, "bytes in a JSON or MAT file")
    try:
        content = loadmat(path, variable_names=("R", "names"), squeeze_me=True)
        matrix = np.asarray(content["R"], float).reshape(len(content["R"]), -1)
    except Exception:
        raise InputError(f"{path} needs a matrix R, with a row a volume, saved with -v7.") from None
    names = [str(name).strip() for name in np.ravel(content.get("names", []))]
    has_names = len(set(names)) == matrix.shape[1]
    names = names if has_names else [f"R{i + 1}" for i in range(matrix.shape[1])]
    rows = [list(map(repr, row)) for row in matrix.tolist()]
    return Table(str(path), names, rows, list(range(1, len(rows) + 1)), has_names, "\t")


def open_confounds(path: FilePath, volumes: int) -> Table:
    """A confounds table with today's column names and one row a volume."""
    table = _multiple_regressors(path) if str(path).endswith(".mat") else read_table(path)
    if len(table.rows) != volumes:
        raise InputError(
            f"{path} has {len(table.rows)} rows, but its run has {volumes} volumes. "
            "Check that the two belong together, and that no volumes were cut from one alone."
        )
    if not table.has_header and len(table.names) == 6:
        order = {".par": _ROTATIONS + _TRANSLATIONS, ".1d": _AFNI_MOTION}
        return replace(table, names=order.get(Path(path).suffix.lower(), _MOTION))
    return replace(table, names=[current_name(name) for name in table.names])


def further_tables(path: FilePath) -> dict[str, Path]:
    """The other tables of series for the same scan, such as rejected components, by their desc."""
    return {
        each.written["desc"]: each.path
        for each in tables_beside(path)
        if each.suffix in ("timeseries", "regressors") and "desc" in each.written
        if not each.written.keys() & {"seg", "atlas", "space"}
    }


def with_further_columns(table: Table) -> Table:
    """So that columns of the tables beside can be asked for by name. The first of a name wins."""
    for path in further_tables(table.path).values():
        with suppress(InputError):  # a flaw matters only in a table that is asked for
            more = open_confounds(path, len(table.rows))
            new = [i for i, name in enumerate(more.names) if name not in table.names]
            rows = [a + [b[i] for i in new] for a, b in zip(table.rows, more.rows, strict=True)]
            table = replace(table, names=table.names + [more.names[i] for i in new], rows=rows)
    return table


def _extra_columns(table: Table, options: ConfoundOptions, found: Confounds) -> None:
    """Add the tables that were asked for, and name those that go unused."""
    further = further_tables(table.path)
    for desc in (each.removeprefix("desc-") for each in options.extra_confounds):
        if desc not in further:
            raise InputError(
                f"There is no desc-{desc} table beside {table.path}. There is {listing(further)}.",
                ExitCode.MISSING_INPUT,
            )
        more = open_confounds(further.pop(desc), len(table.rows))
        for name in filter(None, more.names):
            values = confound_values(more, name)
            assert values is not None
            found.columns[f"{desc}_{name}" if name in table.names else name] = values
    if options.confound_strategy != "none" and not options.confound_columns:
        found.notes += [
            f"{path} is not used. To regress it out too, pass --extra-confounds {desc}."
            for desc, path in further.items()
        ]


def confound_values(table: Table, name: str) -> Array | None:
    """A column, computing a derivative or square that the table lacks; None if it cannot be had."""
    if found := table.find(name):
        may_start_empty = bool(_STARTS_WITH_NA.search(found))
        wanted = np.arange(len(table.rows)) >= may_start_empty
        values = table.numbers(found)
        if np.isnan(values[wanted]).any():
            table.complete(found, wanted, "Fill it in, or leave this confound out")
        if np.isnan(values[0]):
            values[0] = 0.0 if "derivative" in found.lower() else values[1:].mean()
        return values
    if name == "framewise_displacement" and all(map(table.find, _MOTION)):
        steps = np.abs(np.diff([table.complete(each) for each in _MOTION]))
        radians = np.pi / 180 if table.path.lower().endswith(".1d") else 1.0
        moved = steps[:3].sum(axis=0) + _HEAD_RADIUS * radians * steps[3:].sum(axis=0)
        return np.append(moved.mean(), moved)
    parts = re.fullmatch(r"(.+)_(derivative1|power2)", name)
    base = confound_values(table, parts[1]) if parts else None
    if parts is None or base is None:
        return None
    return base**2 if parts[2] == "power2" else np.diff(base, prepend=base[0])


def _comp_cor(table: Table, notes: list[str]) -> list[str]:
    """The first components of the combined mask, which some releases list after those of CSF."""
    names = [name for name in table.names if re.fullmatch(r"a_comp_cor_\d+", name)]
    names.sort(key=lambda name: int(name.rpartition("_")[2]))
    about = read_json(path) if (path := sidecar_of(table.path)).is_file() else {}
    masks = {name: each.get("Mask") for name, each in about.items() if isinstance(each, dict)}
    combined = [name for name in names if masks.get(name) in ("combined", None)]
    if len(combined) < _COMPONENTS:
        notes.append(
            f"{table.path} has only {len(combined)} of the {_COMPONENTS} CompCor components of the "
            "combined mask that the strategy asks for. Those are used."
        )
    return combined[:_COMPONENTS]


def _requests(table: Table, options: ConfoundOptions, notes: list[str]) -> list[str]:
    named = [current_name(name) for name in options.confound_columns]
    if options.confound_strategy == "compcor":
        return [*_MOTION, *_comp_cor(table, notes), "cosine*", *named]
    if options.confound_strategy != "auto":
        return STRATEGIES[options.confound_strategy] + named
    if named:
        return named
    if all(map(table.find, _MOTION)) and not table.path.endswith(".mat"):
        return _MOTION
    return [name for name in table.names if name and not name.startswith("non_steady_state")]


def _censored(table: Table, options: ConfoundOptions) -> Array:
    censored = np.zeros(len(table.rows), bool)
    for name in table.names:
        if name.startswith("non_steady_state_outlier") and options.dummy_scans is None:
            censored |= table.complete(name) != 0
    limits = {"framewise_displacement": options.fd_threshold, "std_dvars": options.dvars_threshold}
    for name, limit in limits.items():
        if limit is not None:
            values = confound_values(table, name)
            values = table.complete(name) if values is None else values  # which names the lack
            censored[1:] |= values[1:] > limit
    return censored


def read_confounds(path: FilePath, volumes: int, options: ConfoundOptions) -> Confounds:
    """Choose one run's confounds, and the volumes that its table says to censor."""
    table = open_confounds(path, volumes)
    found = Confounds(_censored(table, options), available=table.names)
    with suppress(InputError):  # a flaw matters only in columns that are used
        found.displacement = confound_values(table, "framewise_displacement")
    every = with_further_columns(table) if options.confound_columns else table
    for request in _requests(table, options, found.notes):
        own = table if any(fnmatchcase(name, request) for name in table.names) else every
        names = [name for name in own.names if fnmatchcase(name, request)] or [request]
        columns = {name: v for name in names if (v := confound_values(own, name)) is not None}
        found.columns |= columns
        if columns or request == "cosine*":
            continue
        if request in STRATEGIES.get(options.confound_strategy, []):
            raise InputError(
                f"{path} has no column {request!r}, which the strategy "
                f"{options.confound_strategy!r} needs. Its columns are {listing(table.names)}."
            )
        found.unmatched.append(request)
    _extra_columns(table, options, found)
    return found


def read_outliers(path: FilePath, volumes: int) -> Array:
    """The volumes listed, counting from 0, in an outlier file such as ArtifactDetect writes."""
    censored = np.zeros(volumes, bool)
    text = read_text(path, may_be_empty=True)
    if text.strip():
        table = parse_table(text, str(path))
        indices = np.concatenate([table.complete(name) for name in table.names])
        if not np.isin(indices, np.arange(volumes)).all():
            raise InputError(f"{path} must list whole volume numbers from 0 to {volumes - 1}.")
        censored[indices.astype(int)] = True
    return censored
