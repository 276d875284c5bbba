"""What a test across subjects says of itself: its methods, its unit, and what else it may mean."""

from collections.abc import Sequence

from ...io.stored.provenance import Settings
from ...io.stored.responses import Cohort
from ...io.stored.results import Results
from ...options.first_level import BasisOptions, DataOptions
from ...report.methods_text import cohort_sentences, first_level_sentences, with_references

_ON_THE_REST = "A location that some subjects lacked was tested on the others, if they were most."


def unit_of(settings: Settings) -> str:
    """Return the unit of the effects that were fitted with these settings.

    An effect is the plateau of a long block, which is some five times one brief trial's peak.
    """
    if settings.options[DataOptions].scaling != "percent":
        return "data units"
    if settings.runs[0].method == "given":
        return "% per unit of regressor"
    return "% if sustained"


def methods_of(
    inputs: Sequence[Results], cohort: Cohort, test_sentences: Sequence[str], *, is_whole: bool
) -> list[str]:
    """Return a paragraph of methods on the first level and the group's, and then its references.

    `test_sentences` describe the group's test. `is_whole` says that all subjects have every
    location.
    """
    settings = Settings.of_all([results.summary.settings for results in inputs])
    run_counts = [len(results.summary.runs) for results in inputs]
    fewest_voxels = min(results.summary.voxels for results in inputs)
    sentences = [
        *cohort_sentences(cohort),
        "Each run was fitted by a general linear model.",
        *first_level_sentences(settings, run_counts, fewest_voxels),
        *test_sentences,
    ]
    if not is_whole:
        sentences.append(_ON_THE_REST)
    return with_references(sentences)


def design_sentences(cohort: Cohort, *, pools_variances: bool) -> list[str]:
    """Return the sentences of the methods that describe the design across subjects."""
    if not (cohort.groups or cohort.within or cohort.covariates):
        return ["The subjects' effects were tested against zero by two-sided one-sample t tests."]
    columns = "a mean"
    if cohort.groups:
        columns += " for each group"
    if cohort.covariates:
        columns += " and a slope for each covariate"
    sentences = [f"The subjects' effects were fitted by least squares, with {columns}."]
    if cohort.within:
        within_terms = "its own effect"
        if cohort.groups:
            within_terms += " and its interaction with the groups"
        sentences.append(
            "That model was fitted to each subject's mean over the repeated measure, for the "
            "effects between subjects; and to their changes from its first level, for "
            f"{within_terms}."
        )
    if cohort.groups and pools_variances:
        sentences.append("The groups shared one variance.")
    elif cohort.groups:
        sentences.append("Each group had its own variance (Welch's test; Johansen 1980).")
    sentences.append("All tests were two-sided.")
    return sentences


def timing_notes(settings: Settings, contrasts: Sequence[str]) -> list[str]:
    """Warn that timing may be why the amplitudes of these `contrasts` differ between groups."""
    if not contrasts:
        return []
    if settings.runs[0].method == "local" or settings.options[BasisOptions].infusion:
        return []
    names = ", ".join(repr(contrast) for contrast in contrasts)
    return [
        f"The amplitude of {names} differs under a response that was the "
        "same everywhere. A response that is only earlier or later looks smaller, so timing can "
        "cause this. 'dmopt compare --test', or --test at the group level of 'dmopt bids', tells "
        "the two apart; give it the same --groups."
    ]
