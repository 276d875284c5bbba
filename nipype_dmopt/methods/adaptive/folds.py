"""Reduce a run to what learning needs, in parts that can be held out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, decompose, project_out
from ...decompositions import svd
from ...errors import InputError
from ...glm.fit import fit_glm
from ...glm.flexible import basis_regressors, noise_design
from ...glm.residualize import Residualizer
from ...model.design import Experiment
from ...model.splines import SplineBasis
from ...options.adaptive import LearningOptions
from ...options.first_level import NoiseOptions

SEGMENTS = 4  # the parts into which a lone run is cut
_KNOT_SPACING = 1.5  # seconds
_NEGLIGIBLE = 0.1  # a nuisance direction with under 1 % of its energy in a segment


@dataclass(frozen=True)
class Fold:
    """Whitened `regressors` (volumes × conditions × basis) and `data` (volumes × voxels) of
    unit noise variance at the task's frequencies, both orthogonal to the orthonormal `nuisance`.
    """

    regressors: Array
    data: Array
    nuisance: Array

    @property
    def dof(self) -> int:
        return len(self.data) - self.nuisance.shape[1]

    def of_conditions(self, chosen: Array) -> "Fold":
        return Fold(self.regressors[:, chosen], self.data, self.nuisance)

    def products(self) -> tuple[Array, Array]:
        """XᵀX and XᵀY."""
        flat = self.regressors.reshape(len(self.data), -1)
        return flat.T @ flat, flat.T.astype(np.float32) @ self.data


def shape_basis(experiments: Sequence[Experiment], options: LearningOptions) -> SplineBasis:
    start, stop = -options.shape_before, options.shape_length
    if options.shape_form == "convolved":
        return SplineBasis.over(start, stop, _KNOT_SPACING)
    durations = np.concatenate([c.durations for e in experiments for c in e.conditions])
    tr, duration = max(experiment.tr for experiment in experiments), float(np.median(durations))
    if np.ptp(durations) > 0.05 * tr:
        raise InputError(
            f"--shape-form profile needs equal durations, and these run from {durations.min():g} "
            f"to {durations.max():g} s. Use --shape-form convolved."
        )
    return SplineBasis.over(start, stop + duration, max(tr, 1.0), duration)


def reduce_run(
    experiment: Experiment,
    names: Sequence[str],
    basis: SplineBasis,
    data: Array,
    noise: NoiseOptions,
) -> Fold:
    """`data` is volumes × voxels."""
    regressors = basis_regressors(experiment, names, basis)
    design = noise_design(experiment, regressors, basis)
    data = data - data[experiment.kept].mean(axis=0)
    fit = fit_glm(data, design, noise, np.arange(0))
    space = Residualizer.of(fit.model, experiment.other_columns)
    data = space(data)
    variance = space.noise_along(decompose(space(design.matrix[:, : design.n_interest]))[0], fit)
    flat = space(regressors.reshape(len(regressors), -1))
    return Fold(
        flat.reshape(-1, *regressors.shape[1:]),
        data / np.sqrt(np.maximum(variance, 1e-30)),
        space.nuisance,
    )


def segment_starts(rows: int) -> list[int]:
    return [rows * index // SEGMENTS for index in range(SEGMENTS)]


def _restrict(run: Fold, rows: Array) -> Fold:
    """Some rows of a run, less their own nuisance, since one fit would tie them to the rest."""
    left, sizes, _ = svd(run.nuisance[rows])
    nuisance, regressors = left[:, sizes > _NEGLIGIBLE], run.regressors[rows]
    flat = project_out(regressors.reshape(len(left), -1), nuisance)
    data = project_out(run.data[rows], nuisance.astype(run.data.dtype))
    return Fold(flat.reshape(regressors.shape), data, nuisance)


def segments(run: Fold) -> Iterator[Fold]:
    """For each consecutive part of a run, the rest of the run."""
    rows = np.arange(len(run.data))
    for own in np.split(rows, segment_starts(len(rows))[1:]):
        yield _restrict(run, np.setdiff1d(rows, own))
