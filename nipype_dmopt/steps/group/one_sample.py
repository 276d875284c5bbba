"""One-sample maps across subjects, with FDR thresholds, through nilearn."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.images.bold import read_map
from ...io.images.spaces import Region
from ...io.stored.results import Results, Writer, map_stem
from ...io.stored.summaries import ContrastResult, Group, GroupContrast, GroupSettings
from ...model.contrasts import distinct_labels
from .subjects import disagreements, shared_region


def _test(
    writer: Writer, region: Region, entry: ContrastResult, effects: Array, rate: float
) -> GroupContrast:
    from nilearn.glm import compute_contrast, fdr_threshold
    from nilearn.glm.first_level import run_glm

    test = compute_contrast(*run_glm(effects, np.ones((len(effects), 1)), "ols"), np.ones(1), "t")
    z, dof = test.z_score(), len(effects) - 1
    threshold = fdr_threshold(np.abs(z), rate / 2)
    maps = {"effect": test.effect_size(), "variance": test.effect_variance(), "t": test.stat()}
    about = {"contrast": entry.name, "dof": dof, "fdr_threshold": threshold}
    for stat, values in (maps | {"z": z, "p": test.p_value()}).items():
        stem, fill = map_stem(stat, entry.label), float(stat == "p")
        writer.map(stem, region, np.ravel(values), fill, statistic=stat, **about)
    stem, survives = f"contrast-{entry.label}_stat-z_desc-fdr_statmap", np.abs(z) >= threshold
    writer.map(stem, region, np.where(survives, z, 0), statistic="z", **about)
    return GroupContrast(
        name=entry.name,
        label=entry.label,
        kind="t",
        subjects=len(effects),
        survivors=survives.sum(),
        **about,
    )


def one_sample(
    subjects: Sequence[Results], rate: float, folder: Path, only: Collection[str] = ()
) -> Writer:
    """Test each t contrast's mean effect, or those named in `only`. FDR is two-sided."""
    if len(subjects) < 2:
        raise InputError(f"A group test needs two subjects, and there is only {subjects[0].path}.")
    notes, region, entries = disagreements(subjects), shared_region(subjects), []
    settings, inputs = (
        GroupSettings(rate, subjects[0].summary.settings),
        [str(s.path) for s in subjects],
    )
    writer = Writer(folder, {"settings": settings, "inputs": inputs})
    every = {entry.name: entry for subject in subjects for entry in subject.contrasts}
    for name, label in distinct_labels(list(every)).items():
        entry = replace(every[name], label=label)
        having = {s: own for s in subjects for own in s.contrasts if own.name == name}
        if only and name not in only:
            continue
        if entry.kind != "t" or len(having) < 2:
            notes.append(
                f"Contrast {name!r} is not tested: it is an F test, or only one subject has it."
            )
            continue
        if any(own.rows != entry.rows for own in having.values()):
            raise InputError(
                f"Contrast {name!r} has different weights in different subjects. Fit them alike."
            )
        if len(having) < len(subjects):
            notes.append(f"Only {len(having)} of {len(subjects)} subjects have contrast {name!r}.")
        effects = [
            read_map(s.file(map_stem("effect", own.label)))[0][region.locations]
            for s, own in having.items()
        ]
        entries.append(_test(writer, region, entry, np.array(effects, float), rate))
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
