"""Which subjects stand out from a study, and by how much."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array

_ROBUST_SDS = 3.5  # Iglewicz and Hoaglin's (1993) mark of an outlier
_RARE = 0.2  # of the subjects


@dataclass(frozen=True)
class QualityMetric:
    """A value for each subject, or NaN.

    One stands out if it is far from the median for this study, and also by the `least` that
    matters: a difference, or with `as_ratio` a factor. `high`, `low` and `missing` name what is
    then the matter; a side with no words is no matter.
    """

    name: str
    heading: str
    values: Array
    least: float
    high: str = ""
    low: str = ""
    missing: str = ""
    as_ratio: bool = False

    def departures(self) -> Array:
        """In units of the limit, so beyond ±1 a subject stands out."""
        known = np.isfinite(self.values)
        if not known.any():
            return np.zeros(len(known))
        values = np.log(np.maximum(self.values, 1e-30)) if self.as_ratio else self.values
        low, median, high = np.percentile(values[known], [25, 50, 75])
        least = np.log(self.least) if self.as_ratio else self.least
        found = (values - median) / max(_ROBUST_SDS * (high - low) / 1.349, least)
        found = np.clip(found, -np.inf if self.low else 0, np.inf if self.high else 0)
        return np.where(
            known, found, 1.0 * (bool(self.missing) and is_rare((~known).sum(), len(known)))
        )

    def matter(self, index: int, departure: float) -> str:
        if np.isnan(self.values[index]):
            return self.missing
        return self.high if departure > 0 else self.low


def is_rare(count: int, subjects: int) -> bool:
    return count <= _RARE * subjects


def _kind(warning: str) -> str:
    """A warning without its files, names and numbers."""
    words = re.sub(r"^.*?: |\S*[/\d]\S*|'[^']*'", " ", warning)
    return " ".join(word.rstrip("s") for word in re.findall("[a-z]+", words)[:8])


def rare_warnings(every: Sequence[Sequence[str]]) -> list[list[str]]:
    """For each subject, their warnings of a kind that few others have."""
    kinds = [{warning: _kind(warning) for warning in own} for own in every]
    counts = Counter(kind for own in kinds for kind in set(own.values()))
    return [[w for w, kind in own.items() if is_rare(counts[kind], len(kinds))] for own in kinds]
