"""Each subject's figures of quality beside the others': the study's table.

A subject is given by the summary of their first-level fit. A *departure* is a distance from the
study's median, scaled so that ±1 or more stands out, or is *marked* (outliers.py). A *required
effect* is the least that a contrast can detect.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import LEFT_OUT
from ..io.stored.provenance import RunFacts
from ..io.stored.summaries import FirstLevelSummary
from ..options.first_level import DataOptions
from .outliers import QualityMetric, rare_warnings

_MOST_CONTRASTS = 3  # whose required effects get a column, so that the table stays narrow
_RARE_WARNING_RANK = 0.5  # under 1, so a rare warning alone ranks below any marked value

# The least departures from the study's median that matter. They are round choices, which
# docs/reports.md lists.
_LEAST_RUNS = 0.9  # so that one run fewer is enough
_LEAST_VOLUMES_RATIO = 1.25
_LEAST_CENSORED_PERCENT = 8
_LEAST_MOTION_RATIO = 2
_LEAST_NOISE_RATIO = 1.4
_LEAST_DELAY_SECONDS = 1.5
_LEAST_REQUIRED_RATIO = 1.4
_LEAST_LOCATIONS_RATIO = 1.15


def _facts_of_every_run(subject: FirstLevelSummary) -> Sequence[RunFacts]:
    """One entry a run. A summary's file holds only one, if its runs agree in all their facts."""
    facts = subject.settings.runs
    if len(facts) == 1:
        return facts * len(subject.runs)
    return facts


def censored_volumes(subject: FirstLevelSummary) -> int:
    """How many volumes were censored in all of a subject's runs."""
    return sum(len(run.censored_volumes) for run in _facts_of_every_run(subject))


def _total_volumes(subject: FirstLevelSummary) -> int:
    return sum(run.volumes for run in _facts_of_every_run(subject))


def _censored_percent(subject: FirstLevelSummary) -> float:
    return 100 * censored_volumes(subject) / _total_volumes(subject)


def _mean_motion(subject: FirstLevelSummary) -> float | None:
    if subject.quality is None:
        return None
    return subject.quality.motion


def _noise_sd(subject: FirstLevelSummary) -> float | None:
    if subject.quality is None:
        return None
    return subject.quality.noise


def _median_delay(subject: FirstLevelSummary) -> float | None:
    if subject.delay is None:
        return None
    return subject.delay.median


def _required_effect(subject: FirstLevelSummary, contrast_name: str) -> float | None:
    for contrast in subject.contrasts:
        if contrast.name == contrast_name:
            return contrast.median_required
    return None


def _for_all(
    subjects: Sequence[FirstLevelSummary], figure: Callable[[FirstLevelSummary], float | None]
) -> Array:
    """A `figure` of each subject, with NaN where that is None."""
    return np.array([figure(subject) for subject in subjects], float)


def _amount_metrics(subjects: Sequence[FirstLevelSummary]) -> list[QualityMetric]:
    """The metrics of how much data each subject has."""
    runs = QualityMetric(
        name="runs",
        heading="Runs",
        values=_for_all(subjects, lambda subject: len(subject.runs)),
        least=_LEAST_RUNS,
        low="few runs",
    )
    volumes = QualityMetric(
        name="volumes",
        heading="Volumes",
        values=_for_all(subjects, _total_volumes),
        least=_LEAST_VOLUMES_RATIO,
        low="few volumes",
        as_ratio=True,
    )
    censored = QualityMetric(
        name="censored_percent",
        heading="Censored (%)",
        values=_for_all(subjects, _censored_percent),
        least=_LEAST_CENSORED_PERCENT,
        high="many censored volumes",
    )
    return [runs, volumes, censored]


def _signal_metrics(subjects: Sequence[FirstLevelSummary]) -> list[QualityMetric]:
    """The metrics of noise and of the response's delay, and of motion if any subject has that."""
    unit = "data units"
    if subjects[0].options()[DataOptions].scaling == "percent":
        unit = "%"
    motion = QualityMetric(
        name="motion",
        heading="Mean motion (mm)",
        values=_for_all(subjects, _mean_motion),
        least=_LEAST_MOTION_RATIO,
        high="much motion",
        as_ratio=True,
    )
    noise = QualityMetric(
        name="noise",
        heading=f"Noise SD ({unit})",
        values=_for_all(subjects, _noise_sd),
        least=_LEAST_NOISE_RATIO,
        high="much noise",
        low="oddly little noise",
        as_ratio=True,
    )
    delay = QualityMetric(
        name="delay",
        heading="Response delay (s)",
        values=_for_all(subjects, _median_delay),
        least=_LEAST_DELAY_SECONDS,
        high="a late response",
        low="an early response",
        missing="no clear response",
    )
    if np.isfinite(motion.values).any():
        return [motion, noise, delay]
    return [noise, delay]


def _required_effect_metrics(subjects: Sequence[FirstLevelSummary]) -> list[QualityMetric]:
    """The metrics of the required effects, for the t contrasts that most subjects have."""
    counts: Counter[str] = Counter()
    for subject in subjects:
        counts.update(contrast.name for contrast in subject.contrasts if contrast.kind == "t")
    metrics = []
    for name, _ in counts.most_common(_MOST_CONTRASTS):
        effects = [_required_effect(subject, name) for subject in subjects]
        metric = QualityMetric(
            name=f"required_{name}",
            heading=f"Required effect: {name}",
            values=np.array(effects, float),
            least=_LEAST_REQUIRED_RATIO,
            high="a large required effect",
            missing=f"no contrast {name!r}",
            as_ratio=True,
        )
        metrics.append(metric)
    return metrics


def _all_metrics(subjects: Sequence[FirstLevelSummary]) -> list[QualityMetric]:
    """The study's metrics, in the order of its table's columns."""
    mask_size = QualityMetric(
        name="locations",
        heading="Locations",
        values=_for_all(subjects, lambda subject: subject.voxels),
        least=_LEAST_LOCATIONS_RATIO,
        high="a large mask",
        low="a small mask",
        as_ratio=True,
    )
    return [
        *_amount_metrics(subjects),
        *_signal_metrics(subjects),
        *_required_effect_metrics(subjects),
        mask_size,
    ]


def plain_number(value: float) -> float | None:
    """A number as a table shows it: None for NaN, and an int if it is whole."""
    if np.isnan(value):
        return None
    if value == int(value):
        return int(value)
    return float(value)


class Overview:
    """How the subjects of a study, which are given by their labels, compare in quality.

    `departures` and `marked` are subjects × `measures`. `order` has the subjects' indices, and
    starts with those that stand out the most.
    """

    def __init__(self, subjects: Mapping[str, FirstLevelSummary]) -> None:
        self.labels = list(subjects)
        self.subjects = list(subjects.values())
        self.measures = _all_metrics(self.subjects)
        self.departures = np.column_stack([metric.departures() for metric in self.measures])
        self.marked = np.abs(self.departures) >= 1
        self.rare_warnings = rare_warnings([subject.warnings for subject in self.subjects])
        self.is_warned = [bool(warnings) for warnings in self.rare_warnings]

        marked_departures = np.abs(self.departures) * self.marked
        severity = marked_departures.max(axis=1)
        severity += np.where(self.is_warned, _RARE_WARNING_RANK, 0.0)
        self.order = np.argsort(-severity, kind="stable").tolist()

    def matters(self, index: int) -> str:
        """What a subject stands out for, the worst first."""
        departures = self.departures[index]
        phrases = []
        for column in np.argsort(-np.abs(departures)):
            if self.marked[index, column]:
                metric = self.measures[column]
                phrases.append(metric.matter(index, departures[column]))
        if self.is_warned[index]:
            phrases.append("a rare warning")
        return ", ".join(dict.fromkeys(phrases))  # several contrasts may give the same phrase

    def records(self) -> list[dict[str, Any]]:
        """The rows of the study's .tsv, one for each subject."""
        records = []
        for index, subject in enumerate(self.subjects):
            record: dict[str, Any] = {"participant_id": self.labels[index]}
            for metric in self.measures:
                record[metric.name] = plain_number(metric.values[index])
            record["censored_volumes"] = censored_volumes(subject)
            record["warnings"] = len(subject.warnings)
            record["left_out"] = " ".join(left_out(subject)) or None
            record["stands_out_for"] = self.matters(index) or None
            record["rare_warnings"] = " ".join(self.rare_warnings[index]) or None
            records.append(record)
        return records


def left_out(subject: FirstLevelSummary) -> list[str]:
    """A subject's warnings about what was left out or skipped."""
    return [note for note in subject.warnings if note.startswith((LEFT_OUT, "Skipped"))]
