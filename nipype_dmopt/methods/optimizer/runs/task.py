"""Optimise a run's own design over a family of responses.

The result is the ordinary design plus a few columns. Its contrasts are unchanged, and it has
exact gain and no cross-talk when the response is the family's centre.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....arrays import Array, decompose, independent_columns, project_out
from ....decompositions import svd
from ....glm.arma import ar1_spectrum
from ....glm.weighting import Weighting
from ....model.contrasts import Contrast, contrast_weights
from ....model.design import MIN_DOF, DesignMatrix, Experiment, RunShape
from ....model.hrf import canonical
from ....options.first_level import FamilyOptions
from .correction import Tradeoff
from .departures import Departures
from .outcome import DesignOutcome
from .robustness import robustness

_USUAL_AUTOCORRELATION = 0.3  # for a design without data; Smith et al. (2007) use 0.34
_FEWEST_SHAPES = 2  # one for latency, and one for what a shift either way has in common
_JUDGING_SHAPES = 8  # these describe the family when its errors are worked out
_NOMINAL_Z = 3.0  # errors are weighed for an effect that one run just detects
_SHARE_OF_DOF = 0.2  # the most that added columns should take
_FADES_FROM = 0.15  # the share from which a correction weakens, to end at `_SHARE_OF_DOF`
_UNSEEN = 1e-9  # what a shape may add to the other columns and still count as collinear


@dataclass(frozen=True)
class _Whitened:
    """A run under one weighting. Estimators are vectors that multiply whitened data."""

    noise: Array  # volumes: the variance of each row of those data
    ordinary: Array  # volumes × columns: the ordinary estimators
    absorbed: Array  # columns × conditions × shapes: their response to each shape regressor
    residuals: Array  # volumes × conditions × shapes: what the ordinary design leaves of those
    dof: int
    free: Array  # volumes × regressors: the part of `residuals` that may get columns, flattened
    gram: Array  # of `free`, raised so that what cannot be estimated is merely very noisy

    def variances(self, count: int) -> Array:
        """Of the first `count` ordinary estimators, if whitening had left white noise."""
        return np.sum(self.ordinary[:, :count] ** 2, axis=0)


class TaskOptimizer:
    """One run's candidates. The first columns of `design` are its conditions under `centre`.

    Errors are judged with each condition responding alone, and with all responding at once.

    The steps are those under "Task designs" in docs/methods.md.
    """

    def __init__(
        self,
        experiment: Experiment,
        design: DesignMatrix,
        family: RunShape,
        centre: RunShape,
        options: FamilyOptions,
    ) -> None:
        self.design, self.options, self.times = design, options, experiment.frame_times
        total, kept = len(experiment.conditions), experiment.kept
        self.usable = independent_columns(design.matrix[kept, :total], design.matrix[kept, total:])
        self.columns = [*self.usable, *range(total, len(design.names))]
        self.conditions = [experiment.conditions[index] for index in self.usable]
        self.fixed = design.matrix[:, self.usable]
        duration, self.centre = centre.duration_in(experiment), centre.in_units(experiment)
        most = max(options.added_columns, _JUDGING_SHAPES)
        self.family = Departures.of(family.in_units(experiment), self.centre, duration, most)
        self.count = min(max(options.added_columns, _FEWEST_SHAPES), self.family.count)
        self.shapes = np.zeros((len(kept), len(self.usable), self.family.count))
        if self.shapes.size:
            mixtures = self.family.mixtures.convolve(self.conditions, self.times)
            self.shapes = mixtures - self.fixed[:, :, None] * self.family.overlap
        sizes = np.array([np.sqrt(np.mean(c.amplitudes**2)) for c in self.conditions])
        self.heights = sizes * [canonical().peak(c.median_duration)[0] for c in self.conditions]
        # The coefficients when all trials respond alike; a centred modulator's is zero.
        self.together = np.array([c.amplitudes.mean() for c in self.conditions]) / sizes**2
        self.sizes = sizes

    def _whitened(self, weighting: Weighting) -> _Whitened:
        """The ordinary estimators X(XᵀX)⁻¹ and the shapes' residuals, under one weighting."""
        kept, layout, whiten = self.design.kept, self.shapes.shape[1:], weighting.whiten
        basis, back = decompose(whiten(self.design.matrix[kept][:, self.columns]))
        shapes = whiten(self.shapes[kept].reshape(kept.sum(), -1))
        residuals = project_out(shapes, basis).reshape(len(basis), *layout)
        free = residuals[:, :, : self.count].reshape(len(basis), -1)
        floor = _UNSEEN / np.sum(back[: layout[0]] ** 2, axis=1)
        return _Whitened(
            noise=weighting.noise,
            ordinary=basis @ back.T,
            absorbed=(back @ basis.T @ shapes).reshape(len(back), *layout),
            residuals=residuals,
            dof=int(kept.sum()) - basis.shape[1],
            free=free,
            gram=free.T @ free + np.diag(np.repeat(floor, self.count)),
        )

    def _terms(self, run: _Whitened) -> Array:
        """Each sⱼ, then f − u, as mixtures of `free`: terms × regressors × conditions."""
        size, inverse = len(self.usable), np.linalg.inv(run.gram)
        to_unbiased = -inverse @ run.absorbed[:size, :, : self.count].reshape(size, -1).T
        return np.array([*(inverse[:, j :: self.count] for j in range(self.count)), to_unbiased])

    def _protected(self, contrasts: Sequence[Contrast]) -> tuple[Array, Array]:
        """The rows that `keep_z` covers, and the conditions that they name.

        Those are the user's contrasts, the conditions in them, and every difference of two.
        """
        found = [w for c in contrasts if (w := contrast_weights(c, self.design)) is not None]
        rows = np.vstack([np.empty((0, len(self.design.names))), *found])[:, self.columns]
        weighted = np.flatnonzero(rows[:, : len(self.usable)].any(axis=0))
        named = weighted if len(weighted) else np.arange(len(self.usable))
        alone = np.eye(len(self.columns))[named]
        first, second = np.triu_indices(len(named), 1)
        return np.vstack([rows[rows.any(axis=1)], alone, alone[first] - alone[second]]), named

    def _gains(self, responses: Array) -> Array:
        """What the family's shapes add to each estimate, over its true amplitude.

        `responses` is … × estimators × conditions × shapes. The result is … × estimators × cases,
        scaled so that its squares sum to a mean over the members and the two ways to respond.
        """
        alone = np.einsum("...kkj->...kj", responses)
        at_once = np.einsum("...klj,l->...kj", responses, self.together) * self.sizes[:, None]
        both = np.concatenate([alone @ self.family.amounts.T, at_once @ self.family.amounts.T], -1)
        return both / np.sqrt(both.shape[-1])

    def _ordinary_errors(self, run: _Whitened) -> Array:
        """The ordinary estimators' errors, laid out as by `_gains`."""
        truth = np.column_stack([np.ones(len(self.sizes)), self.together * self.sizes])
        lost = np.kron(truth, self.family.along - 1) / np.sqrt(2 * len(self.family.along))
        return lost + self._gains(run.absorbed[: len(self.usable)])

    def _tradeoff(
        self, run: _Whitened, terms: Array, z: Array, rows: Array, named: Array
    ) -> Tradeoff:
        """The `named` conditions' mean squared error over their ordinary variance, for effects at
        these `z`, and the price that each of `rows` pays.

        In the error, noise is as the weighting takes it, which counts in some error of the
        response. Else the correction would undo that. The price is under the noise alone.
        """
        size = len(self.usable)
        corrections = np.pad(run.free @ terms, ((0, 0), (0, 0), (0, len(self.columns) - size)))
        estimators = np.concatenate([run.ordinary[None], corrections])

        def variance_ratios(rows: Array, noise: Array) -> Array:
            scaled = estimators * np.sqrt(noise)[:, None]
            covariances = np.tensordot(scaled, scaled, (1, 1)).transpose(0, 2, 1, 3)
            forms = np.einsum("jlrk,rk->rjl", rows @ covariances, rows)
            return forms / forms[:, :1, :1]

        errors = [self._ordinary_errors(run), *(self._corrections(run, term) for term in terms)]
        biases = np.array([(each * z[:, None])[named].ravel() for each in errors])
        variance = variance_ratios(np.eye(len(self.columns))[named], np.ones(len(run.noise))).mean(
            axis=0
        )
        return Tradeoff(variance + biases @ biases.T / len(named), variance_ratios(rows, run.noise))

    def _corrections(self, run: _Whitened, mixture: Array) -> Array:
        return self._gains(np.tensordot((run.free @ mixture).T, run.residuals, 1))

    def _strength(self) -> float:
        """The share of the best correction to make. It needs a column for each regressor.

        Room is judged on the run as it was scheduled, before censoring and confounds, so subjects
        who move get the same method as the others.
        """
        size = len(self.usable)
        share = size / (len(self.times) - size)
        return float(np.interp(share, [_FADES_FROM, _SHARE_OF_DOF], [1, 0]))

    def solve(
        self, contrasts: Sequence[Contrast] = (), weighting: Weighting | None = None
    ) -> tuple[DesignMatrix, DesignOutcome]:
        """The best design for the noise that the options name, else a fit's or a usual one.

        Without `snr`, errors are weighed for an effect at a fixed z, and `keep_z` is a floor.
        """
        size, options, rho = len(self.usable), self.options, self.options.design_autocorrelation
        if weighting is None or rho is not None:
            rho = _USUAL_AUTOCORRELATION if rho is None else rho
            weighting = Weighting.planned(ar1_spectrum(rho, len(self.times)), self.design.kept)
        run, (rows, named) = self._whitened(weighting), self._protected(contrasts)
        ordinary = run.ordinary[:, :size]
        z_at_snr_1 = 1 / (self.heights * np.sqrt(run.noise @ ordinary**2))
        z = options.snr * z_at_snr_1 if options.snr else np.full(size, _NOMINAL_Z)
        room = min(min(options.added_columns, self.count) * size, int(_SHARE_OF_DOF * run.dof))
        mixture = np.zeros((size * self.count, size))
        strength = self._strength() * bool(self.count)
        lacks_room = bool(strength) and run.dof - size < MIN_DOF
        if strength and not lacks_room:
            terms, room = self._terms(run), max(room, size)
            tradeoff = self._tradeoff(run, terms, z, rows, named)
            weights = tradeoff.best(None if options.snr else options.keep_z)
            mixture = np.tensordot(strength * weights, terms, 1)
        before = self._ordinary_errors(run)
        squares = np.sum((before + self._corrections(run, mixture)) ** 2, axis=1)
        corrected = (ordinary + run.free @ mixture) ** 2
        inflation = corrected.sum(axis=0) / run.variances(size)
        z_kept = np.sqrt(run.noise @ ordinary**2 / (run.noise @ corrected))
        ordinary_squares = np.sum(before[named] ** 2)
        design = self.design.with_columns(self._added_columns(run, mixture, room), "optimized")
        snr = options.snr or float(np.median((z / z_at_snr_1)[named]))
        pair, amplitudes = (design, self.design), snr / self.heights
        return design, DesignOutcome(
            snr=snr,
            robustness=robustness(
                pair, self.conditions, self.centre, self.times, weighting, amplitudes
            ),
            design_autocorrelation=weighting.lag1 if rho is None else rho,
            z_kept={c.name: float(each) for c, each in zip(self.conditions, z_kept, strict=True)},
            corrected=bool(mixture.any()),
            error_kept=float(np.sqrt((squares[named].sum() + 1e-12) / (ordinary_squares + 1e-12))),
            lacked_room=lacks_room or None,
            objective=float(np.mean((inflation + z**2 * squares)[named])),
            lower_bound=float(np.mean(self._bounds(run, before, z)[named])),
        )

    def _bounds(self, run: _Whitened, errors: Array, z: Array) -> Array:
        """Each condition's least objective under any correction of its own: a ridge regression."""
        at_once, bounds = np.einsum("tlj,l->tj", run.residuals, self.together), []
        variances = run.variances(len(errors))
        members, amounts = np.linalg.qr(self.family.amounts)  # the family has few directions
        for k, error in enumerate(errors):
            cases = [run.residuals[:, k], at_once * self.sizes[k]]
            signals = np.hstack([each @ amounts.T for each in cases])
            _, values, right = svd(signals / np.sqrt(len(error)))
            strength = (z[k] * values) ** 2 * variances[k]
            removed = (right @ (error.reshape(2, -1) @ members).ravel()) ** 2 @ (
                strength / (1 + strength)
            )
            bounds.append(1 + z[k] ** 2 * (error @ error - removed))
        return np.array(bounds)

    def _added_columns(self, run: _Whitened, mixture: Array, room: int) -> Array:
        """Columns beside which the conditions' estimators gain `free @ mixture`, and no others'.

        They are the shape regressors, less what the ordinary design explains of them, less a little
        of the conditions. Short of room, they span the corrections and most of the misfit.
        """
        residuals = run.free
        shapes = self.shapes[:, :, : self.count].reshape(len(self.shapes), -1)
        absorbed = run.absorbed[:, :, : self.count].reshape(len(self.columns), -1)
        columns = shapes - self.design.matrix[:, self.columns] @ absorbed
        columns -= self.fixed @ (mixture.T @ residuals.T @ residuals)
        if room < residuals.shape[1]:
            needed = mixture[:, mixture.any(axis=0)]
            amounts = np.linalg.norm(self.family.amounts[:, : self.count], axis=0)
            usual = np.kron(1 / self.heights, amounts)
            misfit = project_out(residuals * usual, decompose(residuals @ needed)[0])
            leading = svd(misfit)[2].T * usual[:, None]
            columns = columns @ np.hstack([needed, leading])[:, :room]
        kept = self.design.kept
        columns = columns[:, independent_columns(columns[kept], self.design.matrix[kept])]
        return columns / np.abs(columns[kept]).max(axis=0)
