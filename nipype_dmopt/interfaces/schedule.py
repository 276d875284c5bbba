"""The ScheduleOptimizer interface."""

from functools import partial
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.stored.records import read_record
from ..io.stored.schedules import Schedules
from ..io.stored.summaries import SUMMARY
from ..options.schedule import ScheduleOptions
from ..steps.schedule.make import make_schedules
from .base import Job, ProgressLogger, Step, spec_with, warn

_Options: Any = spec_with(ScheduleOptions)


class ScheduleOptimizerInputSpec(_Options):
    contrasts = traits.List(
        traits.Any(),
        desc="'NAME=a-b' strings or Nipype's tuples; by default each condition and each difference",
    )
    report = traits.Bool(
        default_value=True, usedefault=True, desc="write report.html and its figures"
    )


class ScheduleOptimizerOutputSpec(TraitedSpec):
    events_files = traits.List(File(exists=True), desc="each run's BIDS events")
    efficiencies = traits.List(traits.Float(), desc="each one's, over a random schedule's")
    summary_file = File(exists=True, desc="the rules, the efficiencies and the transitions")
    report = File(exists=True, desc="a page that opens offline")


class ScheduleOptimizer(Step):
    """Search the order and the pauses of a run's trials, for the least variance of its contrasts.

    It is what `dmopt schedule` runs. The variance is that of our fit, over a family of responses.

    Examples
    --------
    >>> search = ScheduleOptimizer(conditions=["go:12:1", "stop:6:1"], tr=2.0, volumes=50)
    >>> search.inputs.contrasts, search.inputs.report = ["stop-go"], False
    >>> search.run().outputs.efficiencies[0] > 1.2
    True
    """

    input_spec = ScheduleOptimizerInputSpec
    output_spec = ScheduleOptimizerOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        folder = job.folder
        options = job.options[ScheduleOptions]
        contrasts = self.inputs.contrasts or ()
        make_schedules(options, contrasts, folder, job.resources.threads, ProgressLogger())
        schedules = read_record(folder / SUMMARY, Schedules)
        warn(schedules.warnings)
        outputs: dict[str, Any] = {
            "events_files": [folder / run.events for run in schedules.runs],
            "efficiencies": [run.efficiency for run in schedules.runs],
            "summary_file": folder / SUMMARY,
        }
        if self.inputs.report:
            from ..report.page import write_page_and_figures
            from ..report.schedule import schedule_page

            report, *_ = write_page_and_figures(folder, partial(schedule_page, folder))
            outputs["report"] = report
        return outputs
