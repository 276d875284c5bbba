"""One subject's analysis in memory, by the steps that `dmopt fit` takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..arrays import Array
from ..errors import InputError
from ..glm.estimates import Estimate, statistics_in_pieces
from ..io.images.series import Series
from ..io.images.spaces import MaskedSpace
from ..io.stored.runs import Run
from ..io.stored.shapes import RunShapes, Shape
from ..model.contrasts import Contrast
from ..model.design import DesignMatrix
from ..options.adaptive import LearningMethodOptions
from ..options.base import LEARNING, OptionsInForce
from ..options.first_level import CombineOptions, DataOptions, DenoiseOptions, MethodOptions
from ..resources import Resources
from ..steps.adaptive.learn import learn_shapes
from ..steps.first_level.across_runs import RunEstimates, combination
from ..steps.first_level.checks import prepare_first_level
from ..steps.first_level.estimate import FittedRun, PlannedRun, fit_notes, fit_series, plan_run
from ..steps.runs.copies import copy_notes
from ..steps.runs.denoise import add_noise_columns
from ..steps.runs.gather import RunInputs
from ..steps.runs.voxels import read_run, shared_by_runs


@dataclass(frozen=True)
class TestedContrast:
    """A contrast's `maps` by statistic, and what gives its estimate at a part of the locations."""

    maps: dict[str, Array]
    estimate: Callable[[slice], Estimate]


def _learn_responses(
    runs: Sequence[Run], series_by_run: Sequence[Series], options: OptionsInForce, threads: int
) -> tuple[Shape | None, Sequence[RunShapes | None]]:
    """The learned shape, and the shapes to fit each run under; Nones if the method learns none."""
    method = options[MethodOptions].method
    if method not in LEARNING:
        return None, [None] * len(runs)
    learning_method = "local" if method == "local" else "adaptive"
    learning = OptionsInForce(LearningMethodOptions(learning_method))
    learned = learn_shapes(runs, series_by_run, options | learning, Resources(threads))
    return learned.shape, learned.of_runs


def _estimates_in_memory(fitted: FittedRun, series: Series) -> RunEstimates:
    """A fitted run in the form in which runs are combined."""
    return RunEstimates(
        contrasts=fitted.weights,
        locations=lambda: series.masked_space.locations,
        design=lambda: fitted.run_design.design,
        read=fitted.estimate,
    )


@dataclass(frozen=True)
class LoadedRuns:
    """Runs that are read, with all that is learned from them. Any contrast can then be fitted.

    A run has an entry in each list: its checked description, its masked data, and its plan, which
    is the design before any contrast is known. `shape` is the learned HRF, if the method learns
    one.
    """

    runs: list[Run]
    series_by_run: list[Series]
    plans: list[PlannedRun]
    shape: Shape | None
    options: OptionsInForce
    threads: int

    @classmethod
    def of(cls, inputs: RunInputs, options: OptionsInForce, threads: int) -> "LoadedRuns":
        """Check and read the runs, and learn their noise and any responses."""
        resources = Resources(threads)
        runs = []
        series_by_run = []
        for run in prepare_first_level(inputs, options):
            series = read_run(run, options[DataOptions], resources, spill=None)
            runs.append(replace(run, inputs=run.signed(series.signature)))
            series_by_run.append(series)
        if options[DenoiseOptions].is_on:
            runs = add_noise_columns(runs, series_by_run, options)
        shape, shapes_by_run = _learn_responses(runs, series_by_run, options, threads)
        plans = [
            plan_run(run, shapes, series, options, threads)
            for run, shapes, series in zip(runs, shapes_by_run, series_by_run, strict=True)
        ]
        return cls(runs, series_by_run, plans, shape, options, threads)

    @cached_property
    def masked_space(self) -> MaskedSpace:
        """The locations that all runs have."""
        masked_spaces = [series.masked_space for series in self.series_by_run]
        locations_by_run = (masked_space.locations for masked_space in masked_spaces)
        return shared_by_runs(masked_spaces[0], locations_by_run)

    @property
    def designs(self) -> list[DesignMatrix]:
        """Each run's design, without the columns that optimising for contrasts will add."""
        return [plan.run_design.design for plan in self.plans]

    def notes(self) -> list[str]:
        """The warnings that need no fit."""
        notes = [note for run in self.runs for note in run.notes]
        for series in self.series_by_run:
            notes += series.notes
        if self.shape:
            notes += self.shape.warnings
        return notes + copy_notes(run.inputs for run in self.runs)

    def fit(
        self, contrasts_by_run: Sequence[Sequence[Contrast]], *, keep_coefficients: bool = False
    ) -> list[FittedRun]:
        """Fit each run for its own contrasts. An optimized design is made for just those."""
        fits = []
        for run, contrasts, planned, series in zip(
            self.runs, contrasts_by_run, self.plans, self.series_by_run, strict=True
        ):
            fitted = fit_series(
                replace(run, contrasts=tuple(contrasts)),
                planned,
                series,
                self.options,
                self.threads,
                keep_coefficients=keep_coefficients,
            )
            fits.append(fitted)
        return fits

    def notes_of(self, fits: Sequence[FittedRun]) -> list[str]:
        """All warnings of the runs, once they have these `fits`."""
        notes = []
        for run, fitted, series in zip(self.runs, fits, self.series_by_run, strict=True):
            notes += fit_notes(run, fitted, series, self.options)
        return notes

    def test(self, contrast: Contrast, fits: Sequence[FittedRun]) -> TestedContrast:
        """A contrast's maps over all runs, from `fits` that have estimated it."""
        runs = {}
        for index, (fitted, series) in enumerate(zip(fits, self.series_by_run, strict=True)):
            runs[index] = _estimates_in_memory(fitted, series)
        combined = combination(contrast, runs, self.options[CombineOptions].run_weights)
        if combined is None:
            raise InputError(f"No run has the conditions of the contrast {contrast.name!r}.")
        locations = self.masked_space.locations
        rank = len(contrast.independent_rows())

        def estimate_part(part: slice) -> Estimate:
            return combined.estimate_at(locations[part])

        maps, _ = statistics_in_pieces(estimate_part, len(locations), rank, contrast.kind)
        return TestedContrast(maps, estimate_part)
