"""Each subject's figures of quality beside the others': the study's table."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..errors import LEFT_OUT
from ..io.stored.summaries import FirstLevelSummary
from ..options.first_level import DataOptions
from .outliers import QualityMetric, rare_warnings

_MOST_CONTRASTS = 3


def censored_volumes(subject: FirstLevelSummary) -> int:
    return sum(len(run.censored_volumes) for run in subject.settings.runs)


def _volumes(subject: FirstLevelSummary) -> int:
    return sum(run.volumes for run in subject.settings.runs)


def _measures(subjects: Sequence[FirstLevelSummary]) -> list[QualityMetric]:
    def of(value: Callable[[FirstLevelSummary], Any]) -> Any:
        return np.array(list(map(value, subjects)), float)

    def required(name: str) -> QualityMetric:
        values = of(
            lambda s: next((c.median_required for c in s.contrasts if c.name == name), None)
        )
        words = {"high": "a large required effect", "missing": f"no contrast {name!r}"}
        heading = f"Required effect: {name}"
        return QualityMetric(f"required_{name}", heading, values, 1.4, as_ratio=True, **words)

    unit = "%" if subjects[0].options()[DataOptions].scaling == "percent" else "data units"
    contrasts = Counter(c.name for each in subjects for c in each.contrasts if c.kind == "t")
    censored = of(lambda s: 100 * censored_volumes(s) / _volumes(s))
    motion = of(lambda s: s.quality and s.quality.motion)
    noise = of(lambda s: s.quality and s.quality.noise)
    delay = of(lambda s: s.delay and s.delay.median)
    timing = "a late response", "an early response", "no clear response"
    ratio = partial(QualityMetric, as_ratio=True)
    every = [
        QualityMetric("runs", "Runs", of(lambda s: len(s.runs)), 0.9, low="few runs"),
        ratio("volumes", "Volumes", of(_volumes), 1.25, low="few volumes"),
        QualityMetric("censored_percent", "Censored (%)", censored, 8, "many censored volumes"),
        ratio("motion", "Mean motion (mm)", motion, 2, "much motion"),
        ratio("noise", f"Noise SD ({unit})", noise, 1.4, "much noise", "oddly little noise"),
        QualityMetric("delay", "Response delay (s)", delay, 1.5, *timing),
        *(required(name) for name, _ in contrasts.most_common(_MOST_CONTRASTS)),
        ratio(
            "locations", "Locations", of(lambda s: s.voxels), 1.15, "a large mask", "a small mask"
        ),
    ]
    return [each for each in every if each.name != "motion" or np.isfinite(motion).any()]


def plain_number(value: float) -> float | None:
    return None if np.isnan(value) else int(value) if value == int(value) else float(value)


class Overview:
    """Subjects by their labels. `order` starts with those that stand out the most."""

    def __init__(self, subjects: Mapping[str, FirstLevelSummary]) -> None:
        self.labels, self.subjects = list(subjects), list(subjects.values())
        self.measures = _measures(self.subjects)
        self.departures = np.column_stack([each.departures() for each in self.measures])
        self.marked = np.abs(self.departures) >= 1
        self.rare_warnings = rare_warnings([each.warnings for each in self.subjects])
        self.is_warned = list(map(bool, self.rare_warnings))
        worst = np.max(np.abs(self.departures) * self.marked, axis=1)
        worst += 0.5 * np.array(self.is_warned)
        self.order = np.argsort(-worst, kind="stable").tolist()

    def matters(self, index: int) -> str:
        """What a subject stands out for, the worst first."""
        own = self.departures[index]
        words = [
            self.measures[k].matter(index, own[k])
            for k in np.argsort(-np.abs(own))
            if self.marked[index, k]
        ]
        return ", ".join(dict.fromkeys([*words, *["a rare warning"] * self.is_warned[index]]))

    def records(self) -> list[dict[str, Any]]:
        return [
            {
                "participant_id": label,
                **{each.name: plain_number(each.values[index]) for each in self.measures},
                "censored_volumes": censored_volumes(subject),
                "warnings": len(subject.warnings),
                "left_out": " ".join(left_out(subject)) or None,
                "stands_out_for": self.matters(index) or None,
                "rare_warnings": " ".join(self.rare_warnings[index]) or None,
            }
            for index, (label, subject) in enumerate(zip(self.labels, self.subjects, strict=True))
        ]


def left_out(subject: FirstLevelSummary) -> list[str]:
    return [note for note in subject.warnings if note.startswith((LEFT_OUT, "Skipped"))]
