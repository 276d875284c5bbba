"""One-sample maps across subjects, with FDR thresholds, through nilearn."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...io.images.bold import read_map
from ...io.stored.results import Results, Writer, map_stem
from ...io.stored.summaries import Group, GroupSettings
from ...model.contrasts import distinct_labels
from .statistics import least_squares, write_test
from .subjects import check_weights, coverage_notes, disagreements, shared_region


def one_sample(subjects: Sequence[Results], rate: float, folder: Path) -> Writer:
    """Test each t contrast's mean effect. FDR is two-sided."""
    if len(subjects) < 2:
        raise InputError(f"A group test needs two subjects, and there is only {subjects[0].path}.")
    check_weights(subjects)
    notes, region, entries = disagreements(subjects), shared_region(subjects), []
    notes += coverage_notes(subjects, region)
    settings = GroupSettings(rate, subjects[0].summary.settings)
    inputs = [str(s.path) for s in subjects]
    writer = Writer(folder, {"settings": settings, "inputs": inputs})
    every = {entry.name: entry for subject in subjects for entry in subject.contrasts}
    for name, label in distinct_labels(list(every)).items():
        entry = every[name]
        having = {s: own for s in subjects for own in s.contrasts if own.name == name}
        if entry.kind != "t" or len(having) < 2:
            notes.append(
                f"Contrast {name!r} is not tested: it is an F test, or only one subject has it."
            )
            continue
        if len(having) < len(subjects):
            notes.append(f"Only {len(having)} of {len(subjects)} subjects have contrast {name!r}.")
        effects = [
            read_map(s.file(map_stem("effect", own.label)))[0][region.locations]
            for s, own in having.items()
        ]
        test = least_squares(np.array(effects, float), np.ones((len(having), 1)), np.eye(1), "t")
        entries.append(write_test(writer, region, (name, label), test, len(having), rate))
    writer.map("mask", region, 1.0, description="the voxels analysed in every subject")
    summary = Group(
        contrasts=entries,
        subjects=len(subjects),
        voxels=len(region.locations),
        extension=region.space.extension,
        warnings=notes,
        settings=settings,
        inputs=inputs,
    )
    writer.summary(summary)
    return writer
