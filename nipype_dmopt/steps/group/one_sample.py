"""One-sample maps across subjects, with FDR thresholds, as the BIDS app always writes them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...inference.design import Hypothesis
from ...io.stored.responses import Cohort
from ...io.stored.results import Results, Writer
from ...io.stored.summaries import GroupSettings, GroupSummary
from ...model.contrasts import distinct_labels
from ...options.group import CorrectionOptions
from ...report.methods_text import correction_sentence
from .coverage import Coverage
from .statistics import across_subjects, write_test
from .subjects import check_weights, disagreements
from .wording import design_sentences, methods_of


def one_sample(subjects: Sequence[Results], rate: float, folder: Path) -> Writer:
    """Test each t contrast's mean effect. FDR is two-sided."""
    if len(subjects) < 2:
        raise InputError(f"A group test needs two subjects, and there is only {subjects[0].path}.")
    check_weights(subjects)
    notes, correction = disagreements(subjects), CorrectionOptions(fdr=rate)
    coverage = Coverage.of([[[results]] for results in subjects], np.zeros(len(subjects), int))
    cohort = Cohort([results.path.parent.name for results in subjects], (), {}, ())
    notes += coverage.notes(cohort.subjects)
    masked_space, entries = coverage.masked_space, []
    settings = GroupSettings(rate, subjects[0].summary.settings)
    inputs = [str(results.path) for results in subjects]
    writer = Writer(folder, {"settings": settings, "inputs": inputs})
    kinds = {entry.name: entry.kind for results in subjects for entry in results.contrasts}
    for name, label in distinct_labels(list(kinds)).items():
        has = [any(entry.name == name for entry in results.contrasts) for results in subjects]
        if kinds[name] != "t" or (count := sum(has)) < 2:
            notes.append(
                f"Contrast {name!r} is not tested: it is an F test, or only one subject has it."
            )
            continue
        effects = coverage.effects(name)
        if count < len(subjects):
            notes.append(f"Only {count} of {len(subjects)} subjects have contrast {name!r}.")
            effects = effects[has]
        test = across_subjects(effects, Hypothesis.of_the_mean(count), "t")
        entries.append(write_test(writer, masked_space, (name, label), test, count, correction))
    coverage.write(writer)
    tests = design_sentences(cohort, pools_variances=True)
    tests.append(correction_sentence(correction, None))
    summary = GroupSummary(
        contrasts=entries,
        subjects=len(subjects),
        voxels=len(masked_space.locations),
        extension=masked_space.space.extension,
        warnings=notes,
        settings=settings,
        inputs=inputs,
        methods=methods_of(subjects, cohort, tests, is_whole=coverage.is_whole),
    )
    writer.summary(summary)
    return writer
