"""One-sample maps across subjects, with FDR thresholds, as the BIDS app always writes them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...inference.design import Hypothesis
from ...io.stored.responses import Cohort
from ...io.stored.results import Results, Writer
from ...io.stored.summaries import GroupContrast, GroupSettings, GroupSummary
from ...model.contrasts import distinct_labels
from ...options.group import CorrectionOptions
from ...report.methods_text import correction_sentence
from .coverage import Coverage
from .statistics import across_subjects, write_test
from .subjects import check_weights, contrast_kinds, disagreements, has_contrast
from .wording import design_sentences, methods_of


def _write_tests(
    writer: Writer, subjects: Sequence[Results], coverage: Coverage, correction: CorrectionOptions
) -> tuple[list[GroupContrast], list[str]]:
    """Test and write each t contrast that two subjects have. Returns their entries and warnings."""
    entries = []
    notes = []
    kinds = contrast_kinds(subjects)
    for name, label in distinct_labels(list(kinds)).items():
        is_included = [has_contrast(results, name) for results in subjects]
        count = sum(is_included)
        if kinds[name] != "t" or count < 2:
            notes.append(
                f"Contrast {name!r} is not tested: it is an F test, or only one subject has it."
            )
            continue
        effects = coverage.effects(name)
        if count < len(subjects):
            notes.append(f"Only {count} of {len(subjects)} subjects have contrast {name!r}.")
            effects = effects[is_included]
        test = across_subjects(effects, Hypothesis.of_the_mean(count), kind="t")
        entry = write_test(writer, coverage.masked_space, name, label, test, count, correction)
        entries.append(entry)
    return entries, notes


def one_sample(subjects: Sequence[Results], rate: float, folder: Path) -> Writer:
    """Test each t contrast's mean effect, at a two-sided false discovery `rate`."""
    if len(subjects) < 2:
        raise InputError(f"A group test needs two subjects, and there is only {subjects[0].path}.")
    check_weights(subjects)
    notes = disagreements(subjects)
    correction = CorrectionOptions(fdr=rate)
    with_one_level = [[[results]] for results in subjects]
    in_one_group = np.zeros(len(subjects), int)
    coverage = Coverage.of(with_one_level, in_one_group)
    labels = [results.path.parent.name for results in subjects]
    notes += coverage.notes(labels)

    settings = GroupSettings(rate, subjects[0].summary.settings)
    inputs = [str(results.path) for results in subjects]
    writer = Writer(folder, {"settings": settings, "inputs": inputs})
    entries, contrast_notes = _write_tests(writer, subjects, coverage, correction)
    coverage.write(writer)

    cohort = Cohort(subjects=labels, groups=(), covariates={}, notes=())
    sentences = design_sentences(cohort, pools_variances=True)
    sentences.append(correction_sentence(correction, None))
    summary = GroupSummary(
        contrasts=entries,
        subjects=len(subjects),
        voxels=len(coverage.masked_space.locations),
        extension=coverage.masked_space.space.extension,
        warnings=notes + contrast_notes,
        settings=settings,
        inputs=inputs,
        methods=methods_of(subjects, cohort, sentences, is_whole=coverage.is_whole),
    )
    writer.summary(summary)
    return writer
