"""One subject's analysis in memory, by the steps that `dmopt fit` takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..arrays import Array, common
from ..errors import InputError
from ..glm.estimates import Estimate, statistics_in_pieces
from ..io.images.series import Series
from ..io.images.spaces import MaskedSpace
from ..io.stored.runs import Run
from ..io.stored.shapes import RunShapes, Shape
from ..model.contrasts import Contrast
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
from ..steps.runs.voxels import read_run


@dataclass(frozen=True)
class LoadedRuns:
    """Runs that are read, with all that is learned from them. Any contrast can then be fitted."""

    runs: list[Run]
    series: list[Series]
    plans: list[PlannedRun]
    shape: Shape | None
    options: OptionsInForce
    threads: int

    @classmethod
    def of(cls, inputs: RunInputs, options: OptionsInForce, threads: int) -> "LoadedRuns":
        runs, resources = prepare_first_level(inputs, options), Resources(threads)
        series = [read_run(run, options[DataOptions], resources, None) for run in runs]
        runs = [
            replace(run, inputs=run.signed(data.signature))
            for run, data in zip(runs, series, strict=True)
        ]
        if options[DenoiseOptions].is_on:
            runs = add_noise_columns(runs, series, options)
        shape, method = None, options[MethodOptions].method
        of_runs: Sequence[RunShapes | None] = [None] * len(runs)
        if method in LEARNING:
            learning = OptionsInForce(
                LearningMethodOptions("local" if method == "local" else "adaptive")
            )
            learned = learn_shapes(runs, series, options | learning, resources)
            shape, of_runs = learned.shape, learned.of_runs
        plans = [
            plan_run(run, shapes, data, options, threads)
            for run, shapes, data in zip(runs, of_runs, series, strict=True)
        ]
        return cls(runs, series, plans, shape, options, threads)

    @cached_property
    def masked_space(self) -> MaskedSpace:
        """The locations that all runs have."""
        locations = common(data.masked_space.locations for data in self.series)
        if not len(locations):
            raise InputError("The runs share no voxel that can be analysed. Check their alignment.")
        return MaskedSpace(self.series[0].masked_space.space, locations)

    def notes(self) -> list[str]:
        """The warnings that need no fit."""
        notes = [note for run in self.runs for note in run.notes]
        notes += [note for data in self.series for note in data.notes]
        notes += self.shape.warnings if self.shape else ()
        return notes + copy_notes(run.inputs for run in self.runs)

    def fit(
        self, contrasts: Sequence[Sequence[Contrast]], *, keep_coefficients: bool = False
    ) -> list[FittedRun]:
        """Each run, with its own `contrasts`. An optimized design is made for just those."""
        return [
            fit_series(
                replace(run, contrasts=tuple(of_run)),
                planned,
                data,
                self.options,
                self.threads,
                keep_coefficients=keep_coefficients,
            )
            for run, of_run, planned, data in zip(
                self.runs, contrasts, self.plans, self.series, strict=True
            )
        ]

    def notes_of(self, fits: Sequence[FittedRun]) -> list[str]:
        return [
            note
            for run, fitted, data in zip(self.runs, fits, self.series, strict=True)
            for note in fit_notes(run, fitted, data, self.options)
        ]

    def test(self, contrast: Contrast, fits: Sequence[FittedRun]) -> "TestedContrast":
        runs = {
            index: RunEstimates(
                fitted.weights,
                lambda data=data: data.masked_space.locations,  # type: ignore[misc]
                lambda fitted=fitted: fitted.made.design,  # type: ignore[misc]
                fitted.estimate,
            )
            for index, (fitted, data) in enumerate(zip(fits, self.series, strict=True))
        }
        combined = combination(contrast, runs, self.options[CombineOptions].run_weights)
        if combined is None:
            raise InputError(f"No run has the conditions of the contrast {contrast.name!r}.")
        locations, rows = self.masked_space.locations, len(contrast.independent_rows())

        def piece(part: slice) -> Estimate:
            return combined.at(locations[part])

        return TestedContrast(
            statistics_in_pieces(piece, len(locations), rows, contrast.kind)[0], piece
        )


@dataclass(frozen=True)
class TestedContrast:
    """A contrast's `maps` by statistic, and what gives its estimate at a part of the locations."""

    maps: dict[str, Array]
    estimate: Callable[[slice], Estimate]
