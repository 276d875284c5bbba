"""Choose a run's confounds, and the volumes that its table says to censor."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError, listing
from ...model.design import unused_name
from ...options.first_level import ConfoundOptions
from ..documents import read_json
from ..files import FilePath, sidecar_of
from .censoring import RowSpan, censored_in, is_censor_file
from .confound_table import (
    ConfoundTable,
    current_name,
    further_tables,
    open_confounds,
    with_further_columns,
)
from .motion import MOTION
from .slips import index_columns

_TISSUES = ["csf", "white_matter"]
_COMPONENTS = 6  # the usual number of aCompCor components
_COSINE = re.compile(r"cosine_?\d+")
_OF_TEDANAS_FIT = re.compile(r"rmse_(mean|std|min|median|max|percentile\d+)")


def _expanded(names: list[str]) -> list[str]:
    suffixes = ("", "_derivative1", "_power2", "_derivative1_power2")
    return [name + suffix for name in names for suffix in suffixes]


STRATEGIES = {
    "none": [],
    "motion": MOTION,
    "motion24": _expanded(MOTION),
    "simple": _expanded(MOTION) + _TISSUES,
    "compcor": [*MOTION, "cosine*"],
    "full": _expanded([*MOTION, *_TISSUES, "global_signal"]),
}


@dataclass
class Confounds:
    """The chosen columns, the volumes to censor, and the requests that were not met.

    `spikes` are censored for motion or as outliers, and `unsteady` for not being in steady state.
    """

    spikes: Array
    unsteady: Array
    columns: dict[str, Array] = field(default_factory=dict)
    unmatched: list[str] = field(default_factory=list)
    available: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    displacement: Array | None = None  # in mm, for the report

    @classmethod
    def none(cls, volumes: int) -> "Confounds":
        return cls(np.zeros(volumes, bool), np.zeros(volumes, bool))

    @property
    def censored(self) -> Array:
        return self.spikes | self.unsteady

    @property
    def has_drift(self) -> bool:
        return any(map(_COSINE.fullmatch, self.columns))

    def drop_drift(self) -> None:
        self.columns = {n: c for n, c in self.columns.items() if not _COSINE.fullmatch(n)}


def _extra_columns(
    table: ConfoundTable, options: ConfoundOptions, span: RowSpan | None, chosen: Confounds
) -> None:
    """Add the tables that were asked for, and name those that go unused."""
    further = further_tables(table.path)
    for desc in dict.fromkeys(name.removeprefix("desc-") for name in options.extra_confounds):
        if desc not in further:
            raise InputError(
                f"There is no desc-{desc} table beside {table.path}. There is {listing(further)}.",
                ExitCode.MISSING_INPUT,
            )
        more = open_confounds(further.pop(desc), len(table.rows), span)
        for name in _series_in(more):
            values, taken = more.values(name), [*table.names, *chosen.columns]
            assert values is not None
            chosen.columns[unused_name(f"{desc}_{name}", taken) if name in taken else name] = values
    if options.confound_strategy != "none" and not options.confound_columns:
        chosen.notes += [
            f"{path} is not used. To regress it out too, pass --extra-confounds {desc}."
            for desc, path in further.items()
        ]


def _series_in(table: ConfoundTable) -> list[str]:
    unused = ("", *index_columns(table))
    return [name for name in table.names if name not in unused]


def _comp_cor(table: ConfoundTable, notes: list[str]) -> list[str]:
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


def _requests(table: ConfoundTable, options: ConfoundOptions, notes: list[str]) -> list[str]:
    named = [current_name(name) for name in options.confound_columns]
    if options.confound_strategy == "compcor":
        return [*MOTION, *_comp_cor(table, notes), "cosine*", *named]
    if options.confound_strategy != "auto":
        return STRATEGIES[options.confound_strategy] + named
    if named:
        return named
    if table.has_motion and table.has_header and not table.path.endswith(".mat"):
        return MOTION
    names = [name for name in _series_in(table) if not name.startswith("non_steady_state")]
    if any(map(_OF_TEDANAS_FIT.fullmatch, names)):
        notes.append(
            f"{table.path} is tedana's: its rmse columns describe a fit, and are not regressed "
            "out. It has no motion parameters; those are in the preprocessing's own table."
        )
    return [name for name in names if not _OF_TEDANAS_FIT.fullmatch(name)]


def _censoring(table: ConfoundTable, options: ConfoundOptions) -> Confounds:
    chosen = Confounds.none(len(table.rows))
    for name in table.names:
        if name.startswith("non_steady_state_outlier") and options.dummy_scans is None:
            chosen.unsteady |= table.complete(name) != 0
    limits = {"framewise_displacement": options.fd_threshold, "std_dvars": options.dvars_threshold}
    for name, limit in limits.items():
        if limit is not None:
            values = table.values(name)
            values = table.complete(name) if values is None else values  # which names the lack
            chosen.spikes[1:] |= values[1:] > limit
    if table.doubt and options.fd_threshold is not None:
        chosen.notes.append(
            f"{table.path} does not state the unit of its motion parameters. {table.doubt} If that "
            "is wrong, so is the censoring: pass --motion-format."
        )
    return chosen


def read_confounds(
    path: FilePath, volumes: int, options: ConfoundOptions, span: RowSpan | None = None
) -> Confounds:
    table = open_confounds(path, volumes, span, options.motion_format)
    chosen = _censoring(table, options)
    chosen.available = table.names
    if is_censor_file(table) and not options.need_a_table:
        censored = censored_in(table)
        assert censored is not None
        chosen.spikes |= censored
        return chosen
    with suppress(InputError):  # a flaw matters only in columns that are used
        chosen.displacement = table.values("framewise_displacement")
    every = with_further_columns(table, span) if options.confound_columns else table
    for request in _requests(table, options, chosen.notes):
        source = table if table.matching(request) else every
        names = source.matching(request) or [request]
        columns = {name: v for name in names if (v := source.values(name)) is not None}
        chosen.columns |= columns
        if columns or request == "cosine*":
            continue
        if request in STRATEGIES.get(options.confound_strategy, []):
            raise InputError(
                f"{path} has no column {request!r}, which the strategy "
                f"{options.confound_strategy!r} needs. Its columns are {listing(table.names)}."
            )
        chosen.unmatched.append(request)
    _extra_columns(table, options, span, chosen)
    return chosen
