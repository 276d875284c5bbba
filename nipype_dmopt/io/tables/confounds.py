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
_TEDANA_RMSE = re.compile(r"rmse_(mean|std|min|median|max|percentile\d+)")


def _with_expansions(names: list[str]) -> list[str]:
    """Each name, followed by those of its derivative and of the squares of both."""
    suffixes = ("", "_derivative1", "_power2", "_derivative1_power2")
    return [name + suffix for name in names for suffix in suffixes]


STRATEGIES = {
    "none": [],
    "motion": MOTION,
    "motion24": _with_expansions(MOTION),
    "simple": _with_expansions(MOTION) + _TISSUES,
    "compcor": [*MOTION, "cosine*"],
    "full": _with_expansions([*MOTION, *_TISSUES, "global_signal"]),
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
        """The record of a run with no confounds and nothing censored."""
        return cls(spikes=np.zeros(volumes, bool), unsteady=np.zeros(volumes, bool))

    @property
    def censored(self) -> Array:
        return self.spikes | self.unsteady

    @property
    def has_drift(self) -> bool:
        """Whether the columns include fMRIPrep's cosines, which model the drift."""
        return any(map(_COSINE.fullmatch, self.columns))

    def drop_drift(self) -> None:
        """Remove fMRIPrep's cosines from the columns."""
        self.columns = {
            name: column for name, column in self.columns.items() if not _COSINE.fullmatch(name)
        }


def _add_extra_tables(
    table: ConfoundTable, options: ConfoundOptions, span: RowSpan | None, confounds: Confounds
) -> None:
    """Add the columns of the tables that were asked for, and name the tables that go unused."""
    paths = further_tables(table.path)
    descs = [name.removeprefix("desc-") for name in options.extra_confounds]
    for desc in dict.fromkeys(descs):
        if desc not in paths:
            raise InputError(
                f"There is no desc-{desc} table beside {table.path}. There is {listing(paths)}.",
                ExitCode.MISSING_INPUT,
            )
        extra = open_confounds(paths.pop(desc), len(table.rows), span)
        for name in _series_names(extra):
            values = extra.values(name)
            assert values is not None
            taken = [*table.names, *confounds.columns]
            if name in taken:
                name = unused_name(f"{desc}_{name}", taken)
            confounds.columns[name] = values
    if options.confound_strategy != "none" and not options.confound_columns:
        confounds.notes += [
            f"{path} is not used. To regress it out too, pass --extra-confounds {desc}."
            for desc, path in paths.items()
        ]


def _series_names(table: ConfoundTable) -> list[str]:
    """The names of the columns that hold a series, and not the rows' numbers."""
    unused = ("", *index_columns(table))
    return [name for name in table.names if name not in unused]


def _comp_cor_names(table: ConfoundTable, notes: list[str]) -> list[str]:
    """The first components of the combined mask, which some releases list after those of CSF."""
    names = [name for name in table.names if re.fullmatch(r"a_comp_cor_\d+", name)]
    names.sort(key=lambda name: int(name.removeprefix("a_comp_cor_")))
    masks = {}
    sidecar = sidecar_of(table.path)
    if sidecar.is_file():
        for name, description in read_json(sidecar).items():
            if isinstance(description, dict):
                masks[name] = description.get("Mask")
    combined = [name for name in names if masks.get(name) in ("combined", None)]
    if len(combined) < _COMPONENTS:
        notes.append(
            f"{table.path} has only {len(combined)} of the {_COMPONENTS} CompCor components of the "
            "combined mask that the strategy asks for. Those are used."
        )
    return combined[:_COMPONENTS]


def _requested_names(table: ConfoundTable, options: ConfoundOptions, notes: list[str]) -> list[str]:
    """The names and patterns of the columns that the strategy and the user ask for."""
    user_names = [current_name(name) for name in options.confound_columns]
    if options.confound_strategy == "compcor":
        components = _comp_cor_names(table, notes)
        return [*MOTION, *components, "cosine*", *user_names]
    if options.confound_strategy != "auto":
        return STRATEGIES[options.confound_strategy] + user_names
    if user_names:
        return user_names
    if table.has_motion and table.has_header and not table.path.endswith(".mat"):
        return MOTION
    names = [name for name in _series_names(table) if not name.startswith("non_steady_state")]
    if any(map(_TEDANA_RMSE.fullmatch, names)):
        notes.append(
            f"{table.path} is tedana's: its rmse columns describe a fit, and are not regressed "
            "out. It has no motion parameters; those are in the preprocessing's own table."
        )
    return [name for name in names if not _TEDANA_RMSE.fullmatch(name)]


def _censoring(table: ConfoundTable, options: ConfoundOptions) -> Confounds:
    """A record with the volumes to censor, and no columns yet."""
    confounds = Confounds.none(len(table.rows))
    for name in table.names:
        if name.startswith("non_steady_state_outlier") and options.dummy_scans is None:
            confounds.unsteady |= table.complete(name) != 0
    thresholds = {
        "framewise_displacement": options.fd_threshold,
        "std_dvars": options.dvars_threshold,
    }
    for name, threshold in thresholds.items():
        if threshold is None:
            continue
        values = table.values(name)
        if values is None:
            values = table.complete(name)  # which raises the error that names the lack
        # Both measure the change from the volume before, so the first volume has no true value.
        confounds.spikes[1:] |= values[1:] > threshold
    if table.doubt and options.fd_threshold is not None:
        confounds.notes.append(
            f"{table.path} does not state the unit of its motion parameters. {table.doubt} If that "
            "is wrong, so is the censoring: pass --motion-format."
        )
    return confounds


def _matching_columns(table: ConfoundTable, request: str) -> dict[str, Array]:
    """The columns that a name or a pattern stands for, including one that can be derived."""
    columns = {}
    for name in table.matching(request) or [request]:
        values = table.values(name)
        if values is not None:
            columns[name] = values
    return columns


def read_confounds(
    path: FilePath, volumes: int, options: ConfoundOptions, span: RowSpan | None = None
) -> Confounds:
    """The confounds that `options` choose from a run's table, and the volumes to censor."""
    table = open_confounds(path, volumes, span, options.motion_format)
    confounds = _censoring(table, options)
    confounds.available = table.names
    if is_censor_file(table) and not options.needs_a_table:
        is_censored = censored_in(table)
        assert is_censored is not None
        confounds.spikes |= is_censored
        return confounds
    with suppress(InputError):  # a flaw matters only in columns that are used
        confounds.displacement = table.values("framewise_displacement")
    wide_table = table
    if options.confound_columns:
        wide_table = with_further_columns(table, span)
    for request in _requested_names(table, options, confounds.notes):
        if table.matching(request):
            columns = _matching_columns(table, request)
        else:
            columns = _matching_columns(wide_table, request)
        confounds.columns |= columns
        if columns or request == "cosine*":  # a short run has no cosines
            continue
        if request in STRATEGIES.get(options.confound_strategy, []):
            raise InputError(
                f"{path} has no column {request!r}, which the strategy "
                f"{options.confound_strategy!r} needs. Its columns are {listing(table.names)}."
            )
        confounds.unmatched.append(request)
    _add_extra_tables(table, options, span, confounds)
    return confounds
