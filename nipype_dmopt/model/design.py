"""What happened in a run, and the design matrix that follows from it.

A *response* is a curve of time since an onset, or a basis of several such curves. A *shape* is the
response that a run is fitted with, which may change from one stretch of volumes to the next. `kept`
has a value for each volume, and is False where that is censored.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..arrays import Array, decompose, independent_columns
from ..errors import InputError, TooFewVolumes, UnusableRun, listing
from ..limits import check_limit
from .events import Condition, convolve_all, typical_duration
from .hrf import Response, canonical, derivative_basis, fir_basis, in_units

USUAL_TR = 2.0  # seconds; for a design matrix that the user gave without a TR
MIN_DOF = 3  # with fewer, t has no variance
_COUNT_ROUNDING = 1e-9  # so that rounding cannot lose a cosine whose period is just the cutoff
_LEAST_VARIATION = 1e-12  # of a column's size; a smaller range is the rounding of a constant


@dataclass(frozen=True)
class Experiment:
    """One run's timing, conditions and ready-made columns.

    `regressors` are of interest and are not convolved; `nuisance` holds confounds, drift and the
    constant. Every array has a value for each volume, including the censored ones.
    """

    tr: float  # seconds
    frame_times: Array  # when each volume is sampled, in seconds on the events' clock
    kept: Array
    conditions: tuple[Condition, ...] = ()
    regressors: Mapping[str, Array] = field(default_factory=dict)
    nuisance: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def plain(
        cls, conditions: Sequence[Condition], tr: float, volumes: int, high_pass: float = 128.0
    ) -> "Experiment":
        """A run sampled at mid-TR, with drift and a constant, and nothing censored."""
        nuisance = cosine_drift(volumes, tr, high_pass)
        nuisance["constant"] = np.ones(volumes)
        frame_times = mid_tr_times(volumes, tr)
        kept = np.ones(volumes, bool)
        return cls(tr, frame_times, kept, tuple(conditions), nuisance=nuisance)

    @property
    def other_columns(self) -> Array:
        """Every column that does not come from a condition."""
        return stack({**self.regressors, **self.nuisance}, len(self.kept))


@dataclass(frozen=True)
class DesignMatrix:
    """A design `matrix` (all volumes × columns) whose first `n_interest` columns are not nuisance.

    `aliases` give names to combinations of columns, such as the amplitude in FIR bins. Each has its
    weights by the columns' names.
    """

    matrix: Array
    names: tuple[str, ...]
    kept: Array
    n_interest: int
    aliases: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    tr: float | None = None

    @cached_property
    def basis(self) -> tuple[Array, Array]:
        """An orthonormal basis of the kept volumes' design, and the way back to coefficients.

        They are kept volumes × rank, and columns × rank, as `decompose` gives them.
        """
        return decompose(self.matrix[self.kept])

    def check_data(self, shape: tuple[int, ...]) -> None:
        """Refuse data that are not volumes × locations."""
        if len(shape) == 2 and shape[0] == len(self.kept):
            return
        hint = ""
        if shape[1:] == self.kept.shape:
            hint = " They look transposed."
        raise InputError(
            f"The design has {len(self.kept)} volumes, and the data have the shape {shape}. Give "
            f"them as volumes × locations.{hint}"
        )

    def with_columns(self, added: Array, label: str) -> "DesignMatrix":
        """The design with the `added` columns after those of interest, named after `label`."""
        added_names = []
        for number in range(1, added.shape[1] + 1):
            added_names.append(unused_name(f"{label}_{number}", self.names))
        n_interest = self.n_interest
        of_interest = self.matrix[:, :n_interest]
        nuisance = self.matrix[:, n_interest:]
        matrix = np.column_stack([of_interest, added, nuisance])
        names = (*self.names[:n_interest], *added_names, *self.names[n_interest:])
        return replace(self, matrix=matrix, names=names)

    def with_spikes(self) -> "DesignMatrix":
        """The equivalent design for other software: one column for each censored volume."""
        censored = np.flatnonzero(~self.kept)
        spikes = np.arange(len(self.kept))[:, None] == censored
        spike_names = [unused_name(f"censored_{volume}", self.names) for volume in censored]
        return replace(
            self,
            matrix=np.column_stack([self.matrix, spikes]),
            names=(*self.names, *spike_names),
            kept=np.ones_like(self.kept),
        )


@dataclass(frozen=True)
class RunShape:
    """The response to use in each stretch of a run; stretch i starts at volume `starts[i]`.

    Each curve is scaled once, for all conditions, so that a trial of `unit_duration` seconds peaks
    as high as under the canonical HRF. By default that is the run's typical duration.
    """

    responses: tuple[Response, ...]
    starts: tuple[int, ...] = (0,)
    unit_duration: float | None = None

    def map(self, change: Callable[[Response], Response]) -> "RunShape":
        """This shape, with a `change` made to each stretch's response."""
        responses = tuple(change(response) for response in self.responses)
        return replace(self, responses=responses)

    def duration_in(self, experiment: Experiment) -> float:
        """The duration, in seconds, of the trial that sets the unit in this `experiment`."""
        if self.unit_duration is None:
            return typical_duration(experiment.conditions)
        return self.unit_duration

    def in_units(self, experiment: Experiment) -> "RunShape":
        """This shape, with each curve scaled so that a trial peaks as under the canonical HRF."""
        duration = self.duration_in(experiment)
        return self.map(lambda response: in_units(response, duration))

    def convolve(self, conditions: Sequence[Condition], frame_times: Array) -> Array:
        """The regressors (volumes × conditions × curves) of the curves as they are."""
        times_by_stretch = np.split(frame_times, self.starts[1:])
        stretches = []
        for response, times in zip(self.responses, times_by_stretch, strict=True):
            stretches.append(convolve_all(conditions, response, times))
        return np.vstack(stretches)


def mid_tr_times(volumes: int, tr: float) -> Array:
    """The middle of each volume, in seconds from the start of the first."""
    return (np.arange(volumes) + 0.5) * tr


def stack(columns: Mapping[str, Array], volumes: int) -> Array:
    """Named columns as a matrix, which may have none."""
    return np.column_stack([np.empty((volumes, 0)), *columns.values()])


def unused_name(name: str, taken: Sequence[str]) -> str:
    """`name`, with underscores added until it is not taken."""
    while name in taken:
        name += "_"
    return name


def cosine_drift(volumes: int, tr: float, cutoff: float) -> dict[str, Array]:
    """Cosines with periods of `cutoff` seconds and more, as in SPM; none when it is 0.

    √(2/n)·cos(πk(t + ½)/n),    k = 1, …, ⌊2·n·TR/cutoff⌋
    """
    if not cutoff:
        return {}
    count = int(2 * volumes * tr / cutoff + _COUNT_ROUNDING)
    count = min(count, volumes - 1)
    phase = np.pi * (np.arange(volumes) + 0.5) / volumes
    amplitude = np.sqrt(2 / volumes)
    columns = {}
    for k in range(1, count + 1):
        columns[f"drift_{k}"] = amplitude * np.cos(k * phase)
    return columns


def joined_drift(starts: Sequence[int], volumes: int, tr: float, cutoff: float) -> dict[str, Array]:
    """`cosine_drift` for each of the runs that start at these volumes, and their baselines."""
    columns = []
    for start, stop in pairwise([*starts, volumes]):
        run_volumes = stop - start
        run_columns = list(cosine_drift(run_volumes, tr, cutoff).values())
        if start:  # the design's constant is the first run's baseline
            run_columns.insert(0, np.ones(run_volumes))
        for column in run_columns:
            columns.append(np.pad(column, (start, volumes - stop)))
    return {f"drift_{number}": column for number, column in enumerate(columns, 1)}


def prune_nuisance(
    columns: Mapping[str, Array], kept: Array, given: Array
) -> tuple[dict[str, Array], list[str]]:
    """The `columns` that are not redundant on the kept volumes, and the names of those that are.

    A column is redundant if a constant, `given` (volumes × columns) and the earlier ones imply it.
    """
    names = list(columns)
    matrix = stack(columns, len(kept))[kept]
    sizes = np.abs(matrix).max(axis=0)
    is_varying = np.ptp(matrix, axis=0) > _LEAST_VARIATION * sizes
    # Centring stands for the design's constant. What it leaves of a constant column is set to 0.
    centred = (matrix - matrix.mean(axis=0)) * is_varying
    centred_given = given[kept] - given[kept].mean(axis=0)
    useful = {}
    for index in independent_columns(centred, centred_given):
        name = names[index]
        useful[name] = columns[name]
    dropped = [name for name in names if name not in useful]
    return useful, dropped


def basis_columns(hrf: str, tr: float, fir_length: float) -> tuple[Response, list[str]]:
    """The basis that the option `hrf` names, and the suffixes of its columns."""
    if hrf == "fir":
        basis = fir_basis(tr, fir_length)
        return basis, [f"_delay_{delay}" for delay in range(basis.count)]
    if hrf == "canonical":
        return canonical(), [""]
    if hrf == "dispersion":
        return derivative_basis(dispersion=True), ["", "_derivative", "_dispersion"]
    return derivative_basis(dispersion=False), ["", "_derivative"]


def build_design(
    experiment: Experiment,
    hrf: str = "canonical",
    fir_length: float = 24.0,
    shape: RunShape | None = None,
) -> DesignMatrix:
    """The ordinary design of a run, under a named basis or a given `shape`."""
    conditions = experiment.conditions
    basis, suffixes = basis_columns(hrf, experiment.tr, fir_length)
    task_names = []
    for condition in conditions:
        task_names += [condition.name + suffix for suffix in suffixes]
    names = [*task_names, *experiment.regressors, *experiment.nuisance]
    _check_columns(names, experiment.kept)

    task_columns = []
    if conditions:
        curves = RunShape((basis,))
        if shape:
            curves = shape.in_units(experiment)
        regressors = curves.convolve(conditions, experiment.frame_times)
        if hrf in ("derivative", "dispersion"):
            _orthogonalize_families(regressors, conditions)
        task_columns.append(regressors.reshape(len(regressors), -1))

    aliases = {}
    if hrf == "fir":
        for condition in conditions:
            bin_names = [condition.name + suffix for suffix in suffixes]
            aliases[condition.name] = dict(zip(bin_names, _amplitude_weights(basis), strict=True))
    return DesignMatrix(
        matrix=np.column_stack([*task_columns, experiment.other_columns]),
        names=tuple(names),
        kept=experiment.kept,
        n_interest=len(task_names) + len(experiment.regressors),
        aliases=aliases,
        tr=experiment.tr,
    )


def _orthogonalize_families(regressors: Array, conditions: Sequence[Condition]) -> None:
    """Make each family's `regressors` (volumes × conditions × curves) orthogonal, in place.

    A family is the conditions with one `orthogonal_within`: a condition and its modulators. SPM
    takes a family's columns in turn, derivatives too.
    """
    volumes = len(regressors)
    families = {condition.orthogonal_within for condition in conditions}
    for family in families - {None}:
        in_family = [condition.orthogonal_within == family for condition in conditions]
        columns = regressors[:, in_family].reshape(volumes, -1)
        basis, triangle = np.linalg.qr(columns)
        remainders = basis * triangle.diagonal()  # what the earlier columns leave of each
        regressors[:, in_family] = remainders.reshape(volumes, sum(in_family), -1)


def _amplitude_weights(bins: Response) -> list[float]:
    """The weights of FIR bins that give the canonical HRF's amplitude, in the usual unit.

    With m the canonical HRF's mean in each bin, they are m/(mᵀm), as in least squares.
    """
    edges = bins.curve.x
    width = edges[1]
    areas = canonical().trial(edges[1:], width)[:, 0]
    means = areas / width
    return (means / (means @ means)).tolist()


def _check_columns(names: list[str], kept: Array) -> None:
    """Refuse a design with too many columns for its volumes, or with two of one name."""
    check_limit("design columns", len(names), "The design")
    needed_volumes = len(names) + MIN_DOF
    usable_volumes = int(kept.sum())
    if needed_volumes > usable_volumes:
        message = (
            f"The design has {len(names)} columns for {usable_volumes} usable volumes, which "
            "leaves too few to estimate the noise. Use fewer confounds or conditions, or censor "
            "less."
        )
        if needed_volumes > len(kept):
            raise TooFewVolumes(message)
        raise UnusableRun(message)
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(f"Two columns of the design are named {listing(repeated)}. Rename one.")
