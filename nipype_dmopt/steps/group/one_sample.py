"""One-sample maps across subjects, with FDR thresholds, through nilearn."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import reduce
from pathlib import Path

import numpy as np

from ...errors import InputError, listing
from ...io.images.bold import read_map, require_same_space
from ...io.images.spaces import Region
from ...io.stored.results import SUMMARY, Results, Writer, map_stem
from ...options.base import flag_of

_SHOULD_AGREE = (
    "method",
    "hrf",
    "smoothing_fwhm",
    "noise_model",
    "high_pass",
    "confound_strategy",
    "confound_columns",
    "fd_threshold",
    "keep_z",
)


def find_subjects(out: Path, labels: Collection[str]) -> dict[str, list[Results]]:
    """Subjects' combined results, grouped by their entities other than `sub`."""
    groups = defaultdict(list)
    for path in sorted(out.glob(f"sub-*/sub-*_{SUMMARY}")):
        if not labels or path.parent.name.removeprefix("sub-") in labels:
            results = Results(path)
            if "required_effects" in results.content:  # a single run's summary has none
                groups[re.sub("^sub-[^_]+_", "", results.prefix)].append(results)
    return groups


def _shared_region(subjects: Sequence[Results]) -> Region:
    first = subjects[0]
    for other in subjects:
        require_same_space(
            first.region.space, first.file("mask"), other.region.space, other.file("mask")
        )
    locations = reduce(np.intersect1d, (subject.region.locations for subject in subjects))
    if not len(locations):
        raise InputError("The subjects share no voxel. Give data in one standard space.")
    return Region(first.region.space, locations)


def one_sample(
    subjects: Sequence[Results], rate: float, folder: Path, only: Collection[str] = ()
) -> Writer:
    """Test each t contrast's mean effect, or those named in `only`. FDR is two-sided."""
    from nilearn.glm import compute_contrast, fdr_threshold
    from nilearn.glm.first_level import run_glm

    if len(subjects) < 2:
        raise InputError(f"A group test needs two subjects, and there is only {subjects[0].path}.")
    if len({subject.content["settings"]["scaling"] for subject in subjects}) > 1:
        raise InputError("The subjects were fitted with different --scaling. Fit them alike.")
    notes = []
    for key in _SHOULD_AGREE:
        if len(found := {str(each.content["settings"].get(key)) for each in subjects}) > 1:
            notes.append(
                f"The subjects were fitted with different {flag_of(key)}: {listing(sorted(found))}."
            )
    notes += list({s.content["warning"] for s in subjects if "warning" in s.content})
    settings = {"fdr": rate, "first_level": subjects[0].content["settings"]}
    writer = Writer(folder, {"settings": settings, "inputs": [s.path for s in subjects]})
    region, entries = _shared_region(subjects), []
    every = {entry["label"]: entry for subject in subjects for entry in subject.contrasts}
    for label, entry in every.items():
        name = entry["name"]
        having = [s for s in subjects if any(e["label"] == label for e in s.contrasts)]
        if only and name not in only:
            continue
        if entry["kind"] != "t" or len(having) < 2:
            notes.append(
                f"Contrast {name!r} is not tested: it is an F test, or only one subject has it."
            )
            continue
        if any(
            e["rows"] != entry["rows"] for s in having for e in s.contrasts if e["label"] == label
        ):
            raise InputError(
                f"Contrast {name!r} has different weights in different subjects. Fit them alike."
            )
        if len(having) < len(subjects):
            notes.append(f"Only {len(having)} of {len(subjects)} subjects have contrast {name!r}.")
        effects = np.array(
            [read_map(s.file(map_stem("effect", label)))[0][region.locations] for s in having],
            float,
        )
        test = compute_contrast(
            *run_glm(effects, np.ones((len(having), 1)), "ols"), np.ones(1), "t"
        )
        z = test.z_score()
        threshold = fdr_threshold(np.abs(z), rate / 2)
        maps = {
            "effect": test.effect_size(),
            "variance": test.effect_variance(),
            "t": test.stat(),
            "z": z,
            "p": test.p_value(),
        }
        about = {"contrast": name, "dof": len(having) - 1, "fdr_threshold": threshold}
        for stat, values in maps.items():
            writer.map(
                map_stem(stat, label),
                region,
                np.ravel(values),
                float(stat == "p"),
                statistic=stat,
                **about,
            )
        stem = f"contrast-{label}_stat-z_desc-fdr_statmap"
        writer.map(stem, region, np.where(np.abs(z) >= threshold, z, 0), statistic="z", **about)
        entries.append(
            {
                "name": name,
                "label": label,
                "kind": "t",
                "subjects": len(having),
                **about,
                "survivors": np.sum(np.abs(z) >= threshold),
            }
        )
    writer.map("mask", region, 1.0, description="the voxels analysed in every subject")
    summary = {"contrasts": entries, "subjects": len(subjects), "voxels": len(region.locations)}
    writer.summary("group", summary | {"extension": region.space.extension, "warnings": notes})
    return writer
