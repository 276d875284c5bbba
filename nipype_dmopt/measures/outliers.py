"""Which subjects stand out from a study, and by how much."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array

_ROBUST_SDS = 3.5  # Iglewicz and Hoaglin's (1993) mark of an outlier
_NORMAL_IQR = 1.349  # the interquartile range of a normal distribution, in SDs
_LEAST_POSITIVE = 1e-30  # keeps the logarithm of 0 finite
_RARE_SHARE = 0.2  # of the subjects; a round choice
_WORDS_OF_A_KIND = 8  # warnings that start with so many like words are of one kind; a round choice
# What comes before a first colon, any word with a slash or a digit, and any quoted name.
_PARTICULARS = re.compile(r"^.*?: |\S*[/\d]\S*|'[^']*'")


@dataclass(frozen=True)
class QualityMetric:
    """A figure of quality, whose `values` have one for each subject, or NaN.

    A subject stands out if they are far from the median by this study's spread, and also by at
    least `least`. That is a difference, or with `as_ratio` a factor. `high`, `low` and `missing`
    are the phrases that then describe the subject. Where a phrase is empty, nobody stands out in
    that way.
    """

    name: str  # of its column in the .tsv
    heading: str  # of its column in the report
    values: Array
    least: float
    high: str = ""
    low: str = ""
    missing: str = ""
    as_ratio: bool = False

    def departures(self) -> Array:
        """Each subject's distance from the median in units of the limit, so ±1 or more stands out.

        That is (value − median) / max(3.5 · IQR / 1.349, least), on logarithms with `as_ratio`.
        A missing value gets 1 if few are missing and there is a `missing` phrase, and otherwise 0.
        """
        is_known = np.isfinite(self.values)
        n_subjects = len(is_known)
        if not is_known.any():
            return np.zeros(n_subjects)
        values = self.values
        least = self.least
        if self.as_ratio:
            values = np.log(np.maximum(values, _LEAST_POSITIVE))
            least = np.log(least)
        lower_quartile, median, upper_quartile = np.percentile(values[is_known], [25, 50, 75])
        robust_limit = _ROBUST_SDS * (upper_quartile - lower_quartile) / _NORMAL_IQR
        departures = (values - median) / max(robust_limit, least)

        if not self.low:
            departures = np.maximum(departures, 0)
        if not self.high:
            departures = np.minimum(departures, 0)
        departure_if_missing = 0.0
        if self.missing and _is_rare(np.sum(~is_known), n_subjects):
            departure_if_missing = 1.0
        return np.where(is_known, departures, departure_if_missing)

    def matter(self, index: int, departure: float) -> str:
        """The phrase for the subject of this `index`, who stands out by this `departure`."""
        if np.isnan(self.values[index]):
            return self.missing
        if departure > 0:
            return self.high
        return self.low


def _is_rare(count: int, n_subjects: int) -> bool:
    return count <= _RARE_SHARE * n_subjects


def _kind_of(warning: str) -> str:
    """The start of a warning, without its files, names, numbers and plurals."""
    general_text = _PARTICULARS.sub(" ", warning)
    words = re.findall("[a-z]+", general_text)
    return " ".join(word.rstrip("s") for word in words[:_WORDS_OF_A_KIND])


def rare_warnings(warnings_by_subject: Sequence[Sequence[str]]) -> list[list[str]]:
    """For each subject, their warnings of a kind that few others have."""
    kinds_by_subject = []
    subjects_with_kind: Counter[str] = Counter()
    for warnings in warnings_by_subject:
        kinds = {warning: _kind_of(warning) for warning in warnings}
        kinds_by_subject.append(kinds)
        subjects_with_kind.update(set(kinds.values()))

    n_subjects = len(kinds_by_subject)
    rare_kinds = {kind for kind, count in subjects_with_kind.items() if _is_rare(count, n_subjects)}
    rare_by_subject = []
    for kinds in kinds_by_subject:
        rare_by_subject.append([warning for warning, kind in kinds.items() if kind in rare_kinds])
    return rare_by_subject
