"""What a test across subjects says of itself: its methods, its unit, and what else it may mean."""

from collections.abc import Sequence

from ...io.stored.provenance import Settings
from ...io.stored.responses import Cohort
from ...io.stored.results import Results
from ...options.first_level import BasisOptions, DataOptions
from ...report.methods_text import cohort_sentences, first_level_sentences, with_references

_ON_THE_REST = "A location that some subjects lacked was tested on the others, if they were most."


def unit_of(settings: Settings) -> str:
    """An effect is the plateau of a long block, which is some five times one brief trial's peak."""
    if settings.options[DataOptions].scaling != "percent":
        return "data units"
    return "% per unit of regressor" if settings.runs[0].method == "given" else "% if sustained"


def methods_of(
    inputs: Sequence[Results], cohort: Cohort, tests: Sequence[str], *, is_whole: bool
) -> list[str]:
    """A paragraph on every level, and its references. `tests` are the last level's sentences."""
    settings = Settings.of_all([results.summary.settings for results in inputs])
    runs = [len(results.summary.runs) for results in inputs]
    voxels = min(results.summary.voxels for results in inputs)
    return with_references([
        *cohort_sentences(cohort),
        "Each run was fitted by a general linear model.",
        *first_level_sentences(settings, runs, voxels),
        *tests,
        _ON_THE_REST * (not is_whole),
    ])  # fmt: skip


def design_sentences(cohort: Cohort, *, pools_variances: bool) -> list[str]:
    if not (cohort.groups or cohort.within or cohort.covariates):
        return ["The subjects' effects were tested against zero by two-sided one-sample t tests."]
    columns = "a mean for each group" if cohort.groups else "a mean"
    columns += " and a slope for each covariate" * bool(cohort.covariates)
    sentences = [f"The subjects' effects were fitted by least squares, with {columns}."]
    if cohort.within:
        sentences.append(
            "That model was fitted to each subject's mean over the repeated measure, for the "
            "effects between subjects; and to their changes from its first level, for its own "
            f"effect{' and its interaction with the groups' * bool(cohort.groups)}."
        )
    if cohort.groups and pools_variances:
        sentences.append("The groups shared one variance.")
    elif cohort.groups:
        sentences.append("Each group had its own variance (Welch's test; Johansen 1980).")
    return [*sentences, "All tests were two-sided."]


def timing_notes(settings: Settings, contrasts: Sequence[str]) -> list[str]:
    """For `contrasts` whose amplitudes differ between groups."""
    if (
        not contrasts
        or settings.runs[0].method == "local"
        or settings.options[BasisOptions].infusion
    ):
        return []
    return [
        f"The amplitude of {', '.join(map(repr, contrasts))} differs under a response that was the "
        "same everywhere. A response that is only earlier or later looks smaller, so timing can "
        "cause this. 'dmopt compare --test', or --test at the group level of 'dmopt bids', tells "
        "the two apart; give it the same --groups."
    ]
