"""Optimise a run's own design over a family of responses.

A *family* is a set of plausible HRFs, its *members*, and its *centre* is the expected one. The
result is the ordinary design plus a few columns. Its contrasts are unchanged. When the response is
the centre, each estimate is unbiased and takes in nothing of another condition.

The items and symbols are those under "Task designs" in docs/methods.md. A *shape* is one of the
family's departures from its centre. The first few shapes of every condition are the *free*
regressors, from which the added columns are made. So is the *correction*, which is what is added to
the conditions' ordinary estimators.

`named` holds the indices of the conditions that the contrasts name, among the usable ones. A *case*
is one member, with a condition responding either alone or together with all others. `kept` is False
for censored volumes.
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
from ....model.events import Condition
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
_NO_ERROR = 1e-12  # a squared error; with it, a family without errors keeps a share of 1


@dataclass(frozen=True)
class _WhitenedRun:
    """A run under one weighting. Estimators are vectors that multiply whitened data."""

    noise: Array  # volumes: the variance of each row of those data
    ordinary: Array  # volumes × columns: the ordinary estimators
    absorbed: Array  # columns × conditions × shapes: their response to each shape regressor
    residuals: Array  # volumes × conditions × shapes: what the ordinary design leaves of those
    dof: int
    free: Array  # volumes × free regressors: the part of `residuals` that may get columns
    gram: Array  # of `free`, raised so that what cannot be estimated is merely very noisy

    @property
    def condition_estimators(self) -> Array:
        """The ordinary estimators of the conditions alone: volumes × conditions."""
        n_conditions = self.residuals.shape[1]
        return self.ordinary[:, :n_conditions]

    @property
    def white_variances(self) -> Array:
        """The conditions' ordinary variances, if whitening had left white noise."""
        return np.sum(self.condition_estimators**2, axis=0)

    @property
    def variances(self) -> Array:
        """The conditions' ordinary variances under the run's noise."""
        return self.noise @ self.condition_estimators**2


def _trial_sizes(conditions: Sequence[Condition]) -> tuple[Array, Array, Array]:
    """Each condition's ρ and τ (item 5), and the height of the response to its typical trial.

    ρ is the root mean square of its trials' amplitudes. τ is their mean over ρ², which is its
    coefficient when all trials respond alike. A centred modulator's is zero.
    """
    rms_amplitudes = []
    mean_amplitudes = []
    peaks = []
    for condition in conditions:
        mean_square = np.mean(condition.amplitudes**2)
        rms_amplitudes.append(np.sqrt(mean_square))
        mean_amplitudes.append(condition.amplitudes.mean())
        peaks.append(canonical().peak(condition.median_duration)[0])
    rho = np.array(rms_amplitudes)
    tau = np.array(mean_amplitudes) / rho**2
    return rho, tau, rho * peaks


def _variance_ratios(estimators: Array, rows: Array, noise: Array) -> Array:
    """Each contrast row's variance over its ordinary one, as a quadratic form in (1, ξ, ζ).

    `estimators` is terms × volumes × columns, with the ordinary ones first. `rows` is rows ×
    columns, `noise` is each volume's variance, and the result is rows × terms × terms.
    """
    scaled = estimators * np.sqrt(noise)[:, None]
    covariances = np.tensordot(scaled, scaled, (1, 1))
    covariances = covariances.transpose(0, 2, 1, 3)  # terms × terms × columns × columns
    forms = np.einsum("jlrk,rk->rjl", rows @ covariances, rows)
    return forms / forms[:, :1, :1]


class TaskOptimizer:
    """Optimises one run's `design`, whose first columns are its conditions under `centre`.

    Errors are judged with each condition responding alone, and with all responding at once.
    `usable` holds the indices of the conditions that can be estimated, and only those take part.
    """

    def __init__(
        self,
        experiment: Experiment,
        design: DesignMatrix,
        family: RunShape,
        centre: RunShape,
        options: FamilyOptions,
    ) -> None:
        self._design = design
        self._options = options
        self._times = experiment.frame_times
        n_all = len(experiment.conditions)
        kept = experiment.kept
        condition_columns = design.matrix[kept, :n_all]
        other_columns = design.matrix[kept, n_all:]
        self.usable = independent_columns(condition_columns, other_columns)
        self._n_conditions = len(self.usable)
        self._columns = [*self.usable, *range(n_all, len(design.names))]
        self._conditions = [experiment.conditions[index] for index in self.usable]
        self._regressors = design.matrix[:, self.usable]

        duration = centre.duration_in(experiment)
        self._centre = centre.in_units(experiment)
        most_shapes = max(options.added_columns, _JUDGING_SHAPES)
        family = family.in_units(experiment)
        self._departures = Departures.of(family, self._centre, duration, most_shapes)
        n_shapes = self._departures.n_shapes
        self._n_free_shapes = min(max(options.added_columns, _FEWEST_SHAPES), n_shapes)
        self._shape_regressors = np.zeros((len(kept), self._n_conditions, n_shapes))  # Z
        if self._shape_regressors.size:
            mixtures = self._departures.mixtures.convolve(self._conditions, self._times)
            of_centre = self._regressors[:, :, None] * self._departures.overlap
            self._shape_regressors = mixtures - of_centre

        self._rms_amplitudes, self._when_alike, self._heights = _trial_sizes(self._conditions)

    def solve(
        self, contrasts: Sequence[Contrast] = (), weighting: Weighting | None = None
    ) -> tuple[DesignMatrix, DesignOutcome]:
        """The best design, and how it compares with the ordinary one.

        The noise is AR(1) if the options give its autocorrelation. Otherwise it is that of a fit's
        `weighting` if one is given, and else a usual one. Unless the options give an `snr`, errors
        are weighed for an effect at a fixed z, and contrasts keep the share `keep_z` of their z.
        """
        weighting, autocorrelation = self._noise_to_plan_for(weighting)
        run = self._whitened(weighting)
        protected_rows, named = self._protected(contrasts)
        z, snr = self._effect_to_plan_for(run, named)

        n_free_columns = min(self._options.added_columns, self._n_free_shapes) * self._n_conditions
        room = min(n_free_columns, int(_SHARE_OF_DOF * run.dof))
        correction = np.zeros((run.free.shape[1], self._n_conditions))
        strength = self._strength()
        lacks_room = strength > 0 and run.dof - self._n_conditions < MIN_DOF
        if strength and not lacks_room:
            room = max(room, self._n_conditions)
            correction = self._best_correction(run, z, protected_rows, named, strength)
        added_columns = self._added_columns(run, correction, room)
        design = self._design.with_columns(added_columns, "optimized")

        objective, lower_bound, error_kept = self._judge(run, correction, z, named)
        amplitudes = snr / self._heights
        by_delay = robustness(
            design, self._design, self._conditions, self._centre, self._times, weighting, amplitudes
        )
        return design, DesignOutcome(
            snr=snr,
            z_kept=self._z_kept(run, correction),
            objective=objective,
            lower_bound=lower_bound,
            robustness=by_delay,
            design_autocorrelation=autocorrelation,
            corrected=bool(correction.any()),
            error_kept=error_kept,
            lacked_room=lacks_room or None,
        )

    def _noise_to_plan_for(self, fitted: Weighting | None) -> tuple[Weighting, float]:
        """The weighting to plan for, and its noise's correlation at lag 1 (item 1)."""
        autocorrelation = self._options.design_autocorrelation
        if autocorrelation is None:
            if fitted is not None:
                return fitted, fitted.lag1
            autocorrelation = _USUAL_AUTOCORRELATION
        spectrum = ar1_spectrum(autocorrelation, len(self._times))
        return Weighting.planned(spectrum, self._design.kept), autocorrelation

    def _effect_to_plan_for(self, run: _WhitenedRun, named: Array) -> tuple[Array, float]:
        """Each condition's z in the ordinary design, and the SNR. Either follows from the other."""
        z_at_snr_1 = 1 / (self._heights * np.sqrt(run.variances))
        snr = self._options.snr
        if snr:
            return snr * z_at_snr_1, snr
        z = np.full(self._n_conditions, _NOMINAL_Z)
        return z, float(np.median((z / z_at_snr_1)[named]))

    def _free_part(self, by_shape: Array) -> Array:
        """The free regressors' entries of any × conditions × shapes, as any × free regressors."""
        return by_shape[:, :, : self._n_free_shapes].reshape(len(by_shape), -1)

    def _whitened(self, weighting: Weighting) -> _WhitenedRun:
        """The ordinary estimators X(XᵀX)⁻¹ and the shapes' residuals, under one weighting."""
        kept = self._design.kept
        layout = self._shape_regressors.shape[1:]
        matrix = self._design.matrix[kept][:, self._columns]
        basis, back = decompose(weighting.whiten(matrix))
        shapes = weighting.whiten(self._shape_regressors[kept].reshape(kept.sum(), -1))
        residuals = project_out(shapes, basis).reshape(len(basis), *layout)
        free = self._free_part(residuals)
        white_variances = np.sum(back[: self._n_conditions] ** 2, axis=1)
        ridge = np.repeat(_UNSEEN / white_variances, self._n_free_shapes)
        return _WhitenedRun(
            noise=weighting.noise,
            ordinary=basis @ back.T,
            absorbed=(back @ basis.T @ shapes).reshape(len(back), *layout),
            residuals=residuals,
            dof=int(kept.sum()) - basis.shape[1],
            free=free,
            gram=free.T @ free + np.diag(ridge),
        )

    def _protected(self, contrasts: Sequence[Contrast]) -> tuple[Array, Array]:
        """The contrast rows that `keep_z` covers, and the conditions that they name.

        Those are the user's contrasts, the conditions in them, and every difference of two.
        """
        by_contrast = [np.empty((0, len(self._design.names)))]
        for contrast in contrasts:
            weights = contrast_weights(contrast, self._design)
            if weights is not None:
                by_contrast.append(weights)
        rows = np.vstack(by_contrast)[:, self._columns]
        named = np.flatnonzero(rows[:, : self._n_conditions].any(axis=0))
        if not len(named):
            named = np.arange(self._n_conditions)
        alone = np.eye(len(self._columns))[named]
        first, second = np.triu_indices(len(named), 1)
        differences = alone[first] - alone[second]
        return np.vstack([rows[rows.any(axis=1)], alone, differences]), named

    def _strength(self) -> float:
        """The share of the best correction to make. It needs a column for each regressor.

        Room is judged on the run as it was scheduled, before censoring and confounds, so subjects
        who move get the same method as the others.
        """
        if not self._n_free_shapes:
            return 0.0
        crowding = self._n_conditions / (len(self._times) - self._n_conditions)
        return float(np.interp(crowding, [_FADES_FROM, _SHARE_OF_DOF], [1, 0]))

    def _best_correction(
        self, run: _WhitenedRun, z: Array, protected_rows: Array, named: Array, strength: float
    ) -> Array:
        """The correction (free regressors × conditions) of item 5, at this `strength`.

        The conditions' estimators gain `run.free @ correction`.
        """
        terms = self._correction_terms(run)
        tradeoff = self._tradeoff(run, terms, z, protected_rows, named)
        keep_z = None if self._options.snr else self._options.keep_z
        weights = tradeoff.best_weights(keep_z)
        return np.tensordot(strength * weights, terms, 1)

    def _correction_terms(self, run: _WhitenedRun) -> Array:
        """Each sⱼ and then u′ − u (item 4), as terms × free regressors × conditions."""
        inverse = np.linalg.inv(run.gram)
        n_shapes = self._n_free_shapes
        shape_estimators = [inverse[:, shape::n_shapes] for shape in range(n_shapes)]
        absorbed = self._free_part(run.absorbed[: self._n_conditions])
        to_unbiased = -inverse @ absorbed.T
        return np.array([*shape_estimators, to_unbiased])

    def _errors_from_shapes(self, responses: Array) -> Array:
        """What the family's shapes add to each estimate, over its true amplitude.

        `responses` is … × estimators × conditions × shapes. The result is … × estimators × cases,
        scaled so that its squares sum to a mean over the members and the two ways to respond.
        """
        alone = np.einsum("...kkj->...kj", responses)
        at_once = np.einsum("...klj,l->...kj", responses, self._when_alike)
        at_once = at_once * self._rms_amplitudes[:, None]
        amounts = self._departures.amounts.T
        cases = np.concatenate([alone @ amounts, at_once @ amounts], axis=-1)
        return cases / np.sqrt(cases.shape[-1])

    def _ordinary_errors(self, run: _WhitenedRun) -> Array:
        """The ordinary estimators' errors: conditions × cases, as by `_errors_from_shapes`."""
        truth_alone = np.ones(self._n_conditions)
        truth_at_once = self._when_alike * self._rms_amplitudes
        truth = np.column_stack([truth_alone, truth_at_once])
        centre_shares = self._departures.centre_shares
        n_cases = 2 * len(centre_shares)
        from_centre = np.kron(truth, centre_shares - 1) / np.sqrt(n_cases)
        return from_centre + self._errors_from_shapes(run.absorbed[: self._n_conditions])

    def _error_changes(self, run: _WhitenedRun, correction: Array) -> Array:
        """What a `correction` adds to the ordinary errors: conditions × cases."""
        estimator_changes = run.free @ correction
        responses = np.tensordot(estimator_changes.T, run.residuals, 1)
        return self._errors_from_shapes(responses)

    def _tradeoff(
        self, run: _WhitenedRun, terms: Array, z: Array, protected_rows: Array, named: Array
    ) -> Tradeoff:
        """The error and the prices of any weights on the `terms`.

        The error is the `named` conditions' mean squared error over their ordinary variance, for
        effects at these `z`. A price is what one of the `protected_rows` pays in variance.

        In the error, noise is as the weighting takes it, which counts in some error of the
        response. Else the correction would undo that. The price is under the noise alone.
        """
        n_other_columns = len(self._columns) - self._n_conditions
        after_conditions = ((0, 0), (0, 0), (0, n_other_columns))
        changes = np.pad(run.free @ terms, after_conditions)
        estimators = np.concatenate([run.ordinary[None], changes])

        errors = [self._ordinary_errors(run)]
        errors.extend(self._error_changes(run, term) for term in terms)
        in_standard_errors = [error * z[:, None] for error in errors]
        biases = np.array([bias[named].ravel() for bias in in_standard_errors])
        squared_bias = biases @ biases.T / len(named)

        named_rows = np.eye(len(self._columns))[named]
        white_noise = np.ones(len(run.noise))
        variance = _variance_ratios(estimators, named_rows, white_noise).mean(axis=0)
        prices = _variance_ratios(estimators, protected_rows, run.noise)
        return Tradeoff(variance + squared_bias, prices)

    def _added_columns(self, run: _WhitenedRun, correction: Array, room: int) -> Array:
        """Columns beside which the conditions' estimators gain the `correction`, and no others'.

        They are the shape regressors, less what the ordinary design explains of them, less a little
        of the conditions (item 6). Where the `room` is for fewer columns, they span the corrections
        and most of the misfit. Each has a peak of 1.
        """
        matrix = self._design.matrix
        explained = matrix[:, self._columns] @ self._free_part(run.absorbed)
        columns = self._free_part(self._shape_regressors) - explained
        columns -= self._regressors @ (correction.T @ run.free.T @ run.free)
        if room < run.free.shape[1]:
            columns = columns @ self._mixtures_by_priority(run, correction)[:, :room]
        kept = self._design.kept
        columns = columns[:, independent_columns(columns[kept], matrix[kept])]
        return columns / np.abs(columns[kept]).max(axis=0)

    def _mixtures_by_priority(self, run: _WhitenedRun, correction: Array) -> Array:
        """Mixtures of the free regressors: those of the `correction`, then those of most misfit."""
        needed = correction[:, correction.any(axis=0)]
        needed_basis, _ = decompose(run.free @ needed)
        amounts = np.linalg.norm(self._departures.amounts[:, : self._n_free_shapes], axis=0)
        usual_sizes = np.kron(1 / self._heights, amounts)
        misfit = project_out(run.free * usual_sizes, needed_basis)
        _, _, right = svd(misfit)
        return np.hstack([needed, right.T * usual_sizes[:, None]])

    def _z_kept(self, run: _WhitenedRun, correction: Array) -> dict[str, float]:
        """Each condition's share of its ordinary z, where the response is the family's centre."""
        corrected = run.condition_estimators + run.free @ correction
        shares = np.sqrt(run.variances / (run.noise @ corrected**2))
        names = [condition.name for condition in self._conditions]
        return dict(zip(names, shares.tolist(), strict=True))

    def _judge(
        self, run: _WhitenedRun, correction: Array, z: Array, named: Array
    ) -> tuple[float, float, float]:
        """A correction's objective (item 5), a bound on it, and the share of the error it keeps."""
        ordinary_errors = self._ordinary_errors(run)
        errors = ordinary_errors + self._error_changes(run, correction)
        squared_errors = np.sum(errors**2, axis=1)
        corrected = run.condition_estimators + run.free @ correction
        variance_ratios = np.sum(corrected**2, axis=0) / run.white_variances
        objectives = variance_ratios + z**2 * squared_errors
        bounds = self._lower_bounds(run, ordinary_errors, z)

        error_after = squared_errors[named].sum() + _NO_ERROR
        error_before = np.sum(ordinary_errors[named] ** 2) + _NO_ERROR
        error_kept = np.sqrt(error_after / error_before)
        objective = float(np.mean(objectives[named]))
        bound = float(np.mean(bounds[named]))
        return objective, bound, float(error_kept)

    def _lower_bounds(self, run: _WhitenedRun, ordinary_errors: Array, z: Array) -> Array:
        """Each condition's least objective under any correction of its own: a ridge regression.

        Let the signals that a correction can see have the singular values σ, and let the ordinary
        error e have the parts eⱼ along their right vectors. With v the ordinary variance:

            bound = 1 + z²·(‖e‖² − Σ eⱼ²·sⱼ/(1 + sⱼ)),    s = (z·σ)²·v
        """
        at_once = np.einsum("tlj,l->tj", run.residuals, self._when_alike)
        variances = run.white_variances
        # The family has few directions, so the regression is done in those.
        member_basis, amounts = np.linalg.qr(self._departures.amounts)
        bounds = []
        for index, error in enumerate(ordinary_errors):
            signals_alone = run.residuals[:, index] @ amounts.T
            signals_at_once = (at_once * self._rms_amplitudes[index]) @ amounts.T
            signals = np.hstack([signals_alone, signals_at_once])
            _, singular_values, right = svd(signals / np.sqrt(len(error)))
            strengths = (z[index] * singular_values) ** 2 * variances[index]
            error_parts = right @ (error.reshape(2, -1) @ member_basis).ravel()
            removed = error_parts**2 @ (strengths / (1 + strengths))
            bounds.append(1 + z[index] ** 2 * (error @ error - removed))
        return np.array(bounds)
