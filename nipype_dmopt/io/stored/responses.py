"""What the tests of whole responses keep of a study and of a subject, and their summary.json.

These are the tests of `dmopt compare --test`; see "Whole responses" in docs/methods.md. A response
is given by its coefficients on a few *shapes*, which are the first of the library's principal
*curves*.

The tests are named "response" (of any shape), "canonical" (of the canonical effect alone) and,
between groups, "shape" (of a difference in more than size). A *stem* is what stands for a mean
curve or a difference in file names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ...arrays import Array
from ...model.contrasts import Contrast
from .provenance import Provenance
from .summaries import MapsSummary


@dataclass(frozen=True)
class Cohort:
    """The subjects of a study, and what is known of them.

    `groups` has a label for each subject, or is empty. `covariates` have a value for each subject,
    by name; a column of text has been turned into indicators of its levels. `within` names the
    levels of any repeated measure, all of which every subject has. `notes` are warnings.
    """

    KIND: ClassVar[str] = "cohort"

    subjects: Sequence[str]
    groups: Sequence[str]
    covariates: Mapping[str, Sequence[float]]
    notes: Sequence[str]
    within: Sequence[str] | None = None

    @property
    def group_names(self) -> list[str]:
        """Each group's label once, in order of first appearance."""
        return list(dict.fromkeys(self.groups))


@dataclass(frozen=True)
class ContrastResponse:
    """One subject's response to each row of one contrast.

    A contrast that is a difference has `sides`, if they can be estimated: the response that it
    subtracts, and the one that it adds. For the group test, the subjects' arrays are stacked on a
    further first axis.
    """

    contrast: Contrast
    duration: float  # of a typical trial, in seconds
    canonical: Array  # rows × 1 × locations; the effect under the canonical HRF alone
    coefficients: Array  # rows × shapes × locations
    sides: Array | None = None  # 2 × shapes × locations
    in_all_curves: Array | None = None  # rows × curves × locations
    mixing: Array | None = None  # rows × shapes × curves; how each curve shows in the shapes


@dataclass(frozen=True, kw_only=True)
class SubjectLocations(Provenance):
    """The part of `SubjectResponses` that can be read without loading the responses."""

    KIND: ClassVar[str] = "responses"

    bold: tuple[str, ...]
    notes: Sequence[str]
    locations: Array  # sorted indices into a map of the whole space
    mean: Array  # the mean signal at each of them


@dataclass(frozen=True, kw_only=True)
class SubjectResponses(SubjectLocations):
    """A subject's response to each contrast, at their `locations`."""

    responses: Sequence[ContrastResponse]


@dataclass(frozen=True)
class _Mixing:
    """The one field of a `ContrastResponse` that `SubjectMixings` reads."""

    mixing: Array | None = None


@dataclass(frozen=True)
class SubjectMixings:
    """The small part of `SubjectResponses` that is needed of all subjects at once."""

    KIND: ClassVar[str] = "responses"

    responses: Sequence[_Mixing]


@dataclass(frozen=True)
class Interval:
    """An estimate and its 95 % interval. For a time, all are None where there is no clear peak."""

    value: float | None
    lower: float | None
    upper: float | None


@dataclass(frozen=True)
class Peak:
    """A region, or the strongest location of a cluster of `size` locations.

    `p` holds each test's family-wise p. `estimates` are by the stem of a curve or difference, and
    then by measure. `verdicts` put each difference into words.
    """

    location: int
    name: str
    size: int
    p: Mapping[str, float]
    estimates: Mapping[str, Mapping[str, Interval]]
    verdicts: Mapping[str, str]


@dataclass(frozen=True, kw_only=True)
class ResponseTest(MapsSummary, Provenance):
    """The summary of the tests of one contrast's whole response.

    `found` counts the locations that pass each test, and `found_by_both` those that pass "response"
    and "canonical".

    `curves` names the curve that each stem holds. `differences` gives the stems of two curves, of
    which the first is subtracted from the second. `preparation` says in sentences how all runs were
    prepared.
    """

    KIND: ClassVar[str] = "response-test"

    contrast: Contrast
    cohort: Cohort
    permutations: int
    trial_duration: float  # seconds
    found: Mapping[str, int]
    found_by_both: int
    curves: Mapping[str, str]
    differences: Mapping[str, tuple[str, str]]
    peaks: Sequence[Peak]
    preparation: Sequence[str] | None = None
