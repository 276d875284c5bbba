"""What happened in a run, and the design matrix that follows from it."""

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

USUAL_TR = 2.0  # for a ready design that states none
MIN_DOF = 3  # with fewer, t has no variance


@dataclass(frozen=True)
class Experiment:
    """One run's timing, conditions and ready-made columns.

    `regressors` are of interest and are not convolved; `nuisance` holds confounds, drift and the
    constant. `kept` is False for censored volumes, which stay on the clock.
    """

    tr: float
    frame_times: Array
    kept: Array
    conditions: tuple[Condition, ...] = ()
    regressors: Mapping[str, Array] = field(default_factory=dict)
    nuisance: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def plain(
        cls, conditions: Sequence[Condition], tr: float, volumes: int, high_pass: float = 128.0
    ) -> "Experiment":
        """A run sampled at mid-TR, with drift and a constant, and nothing censored."""
        nuisance = cosine_drift(volumes, tr, high_pass) | {"constant": np.ones(volumes)}
        times = (np.arange(volumes) + 0.5) * tr
        return cls(tr, times, np.ones(volumes, bool), tuple(conditions), nuisance=nuisance)

    @property
    def other_columns(self) -> Array:
        """Every column that does not come from a condition."""
        return stack({**self.regressors, **self.nuisance}, len(self.kept))


@dataclass(frozen=True)
class DesignMatrix:
    """A design matrix whose first `n_interest` columns are not nuisance.

    `aliases` give names to combinations of columns, such as the amplitude in FIR bins.
    """

    matrix: Array
    names: tuple[str, ...]
    kept: Array
    n_interest: int
    aliases: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    tr: float | None = None

    @cached_property
    def basis(self) -> tuple[Array, Array]:
        """`decompose` of the kept volumes, which many steps start from."""
        return decompose(self.matrix[self.kept])

    def check_data(self, shape: tuple[int, ...]) -> None:
        """Refuse data that are not volumes × locations."""
        if len(shape) == 2 and shape[0] == len(self.kept):
            return
        hint = " They look transposed." if shape[1:] == self.kept.shape else ""
        raise InputError(
            f"The design has {len(self.kept)} volumes, and the data have the shape {shape}. Give "
            f"them as volumes × locations.{hint}"
        )

    def with_columns(self, added: Array, label: str) -> "DesignMatrix":
        """The design with more columns after those of interest."""
        at = self.n_interest
        names = [unused_name(f"{label}_{i + 1}", self.names) for i in range(added.shape[1])]
        return replace(
            self,
            matrix=np.column_stack([self.matrix[:, :at], added, self.matrix[:, at:]]),
            names=(*self.names[:at], *names, *self.names[at:]),
        )

    def with_spikes(self) -> "DesignMatrix":
        """The equivalent design for other software: one column for each censored volume."""
        censored = np.flatnonzero(~self.kept)
        return replace(
            self,
            matrix=np.column_stack([self.matrix, np.arange(len(self.kept))[:, None] == censored]),
            names=(*self.names, *(unused_name(f"censored_{i}", self.names) for i in censored)),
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
        return replace(self, responses=tuple(change(each) for each in self.responses))

    def duration_in(self, experiment: Experiment) -> float:
        given = self.unit_duration
        return typical_duration(experiment.conditions) if given is None else given

    def in_units(self, experiment: Experiment) -> "RunShape":
        """The same curves, scaled."""
        duration = self.duration_in(experiment)
        return self.map(lambda each: in_units(each, duration))

    def convolve(self, conditions: Sequence[Condition], frame_times: Array) -> Array:
        """The regressors (volumes × conditions × curves) of the curves as they are."""
        stretches = zip(self.responses, np.split(frame_times, self.starts[1:]), strict=True)
        return np.vstack([convolve_all(conditions, *stretch) for stretch in stretches])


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
    count = min(int(2 * volumes * tr / cutoff + 1e-9), volumes - 1) if cutoff else 0
    phase = np.pi * (np.arange(volumes) + 0.5) / volumes
    return {f"drift_{k}": np.sqrt(2 / volumes) * np.cos(k * phase) for k in range(1, count + 1)}


def joined_drift(starts: Sequence[int], volumes: int, tr: float, cutoff: float) -> dict[str, Array]:
    """`cosine_drift` for each of the runs that start at these volumes, and their baselines."""
    columns: list[Array] = []
    for start, stop in pairwise([*starts, volumes]):
        within = list(cosine_drift(stop - start, tr, cutoff).values())
        if start:  # the design's constant is the first run's baseline
            within.insert(0, np.ones(stop - start))
        columns += [np.pad(column, (start, volumes - stop)) for column in within]
    return {f"drift_{number}": column for number, column in enumerate(columns, 1)}


def prune_nuisance(
    columns: Mapping[str, Array], kept: Array, given: Array
) -> tuple[dict[str, Array], list[str]]:
    """The columns that add something to `given` on the kept volumes, and the others' names."""
    names = list(columns)
    matrix = stack(columns, len(kept))[kept]
    varying = np.ptp(matrix, axis=0) > 1e-12 * np.abs(matrix).max(axis=0)
    centred = (matrix - matrix.mean(axis=0)) * varying
    useful = {
        names[i]: columns[names[i]]
        for i in independent_columns(centred, given[kept] - given[kept].mean(axis=0))
    }
    return useful, [name for name in names if name not in useful]


def basis_columns(hrf: str, tr: float, fir_length: float) -> tuple[Response, list[str]]:
    """The basis that the option `hrf` names, and the suffixes of its columns."""
    if hrf == "fir":
        basis = fir_basis(tr, fir_length)
        return basis, [f"_delay_{i}" for i in range(basis.count)]
    if hrf == "canonical":
        return canonical(), [""]
    basis = derivative_basis(dispersion=hrf == "dispersion")
    return basis, ["", "_derivative", "_dispersion"][: basis.count]


def build_design(
    experiment: Experiment,
    hrf: str = "canonical",
    fir_length: float = 24.0,
    shape: RunShape | None = None,
) -> DesignMatrix:
    """The ordinary design of a run, under a named basis or a given `shape`."""
    basis, suffixes = basis_columns(hrf, experiment.tr, fir_length)
    others = [*experiment.regressors, *experiment.nuisance]
    names = [c.name + suffix for c in experiment.conditions for suffix in suffixes]
    _check_columns(names + others, experiment.kept)
    task = []
    if experiment.conditions:
        curves = shape.in_units(experiment) if shape else RunShape((basis,))
        regressors = curves.convolve(experiment.conditions, experiment.frame_times)
        if hrf in ("derivative", "dispersion"):
            _orthogonalize_families(regressors, experiment.conditions)
        task = [regressors.reshape(len(regressors), -1)]
    aliases = {
        condition.name: {
            condition.name + s: w for s, w in zip(suffixes, _amplitude_weights(basis), strict=True)
        }
        for condition in experiment.conditions
        if hrf == "fir"
    }
    return DesignMatrix(
        np.column_stack([*task, experiment.other_columns]),
        (*names, *others),
        experiment.kept,
        len(names) + len(experiment.regressors),
        aliases,
        experiment.tr,
    )


def _orthogonalize_families(regressors: Array, conditions: Sequence[Condition]) -> None:
    """SPM takes a family's columns in turn, derivatives too. This changes `regressors`."""
    for family in {each.orthogonal_within for each in conditions} - {None}:
        own = [each.orthogonal_within == family for each in conditions]
        basis, mixing = np.linalg.qr(regressors[:, own].reshape(len(regressors), -1))
        regressors[:, own] = (basis * mixing.diagonal()).reshape(len(regressors), sum(own), -1)


def _amplitude_weights(bins: Response) -> list[float]:
    """The weights of FIR bins that give the canonical HRF's amplitude, in the usual unit."""
    edges = bins.curve.x
    means = canonical().trial(edges[1:], edges[1])[:, 0] / edges[1]
    return (means / (means @ means)).tolist()


def _check_columns(names: list[str], kept: Array) -> None:
    check_limit("design columns", len(names), "The design")
    if len(names) + MIN_DOF > (volumes := int(kept.sum())):
        raise (UnusableRun if len(names) + MIN_DOF <= len(kept) else TooFewVolumes)(
            f"The design has {len(names)} columns for {volumes} usable volumes, which leaves too "
            "few to estimate the noise. Use fewer confounds or conditions, or censor less."
        )
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(f"Two columns of the design are named {listing(repeated)}. Rename one.")
