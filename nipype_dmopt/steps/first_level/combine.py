"""Combine runs by fixed effects, holding one run's estimates at a time."""

from collections.abc import Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...glm.blend import Blend
from ...glm.estimates import Estimate, RunEstimate, fixed_effects, weighted_sum
from ...io.documents import read_arrays
from ...io.files import FilePath
from ...io.images.spaces import Region
from ...io.stored.results import ESTIMATES, Results, Writer, map_stem
from ...model.contrasts import Contrast
from ...options.effective import ThresholdOptions
from .maps import STATS, about_map, pool_errors, write_contrast, write_required_effects


def _stored(run: Results, *names: str) -> list[Array]:
    return read_arrays(run.path.with_name(ESTIMATES), *names)


def _estimate(run: Results, label: str, locations: Array) -> Estimate:
    own, effect, unscaled, variance = _stored(
        run, "locations", f"effect_{label}", f"unscaled_{label}", "variance"
    )
    model = Blend(*_stored(run, "first", "second", "share"))
    found = RunEstimate(effect, unscaled, model, variance, run.content["dof"])
    return found.at(np.searchsorted(own, locations))


def _piece(
    runs: Sequence[Results],
    weights: Sequence[float] | None,
    label: str,
    region: Region,
    part: slice,
) -> Estimate:
    estimates = (_estimate(run, label, region.locations[part]) for run in runs)
    return (
        weighted_sum(zip(weights, estimates, strict=True)) if weights else fixed_effects(estimates)
    )


def _provenance(runs: Sequence[Results]) -> dict[str, Any]:
    """The runs' settings; where they differ, a list with one value a run."""
    every = [run.content["settings"] for run in runs]
    settings = {}
    for key in dict.fromkeys(key for each in every for key in each):
        values = [each.get(key) for each in every]
        settings[key] = values[0] if all(value == values[0] for value in values) else values
    flags: dict[str, Any] = {
        key: runs[0].content[key] for key in ("optimistic", "warning") if key in runs[0].content
    }
    return {"settings": settings, "inputs": [run.content["inputs"] for run in runs], **flags}


def _shared_region(runs: Sequence[Results]) -> Region:
    each = (_stored(run, "locations")[0] for run in runs)
    locations = reduce(partial(np.intersect1d, assume_unique=True), each)
    if not len(locations):
        raise InputError("The runs share no voxel that can be analysed. Check their alignment.")
    return Region(runs[0].region.space, locations)


def combine_runs(
    summaries: Sequence[FilePath],
    folder: Path,
    only: Sequence[int] | None = None,
    warnings: Sequence[str] = (),
    threads: int = 1,
) -> Writer:
    """Write the combined maps of the fitted runs, or of those whose indices are in `only`."""
    chosen = {i: Results(path) for i, path in enumerate(summaries) if only is None or i in only}
    runs = list(chosen.values())
    writer, region = Writer(folder, _provenance(runs)), _shared_region(runs)
    thresholds = ThresholdOptions.of(runs[0].content["settings"])
    entries = []
    for stored in runs[0].content["all_contrasts"]:
        contrast, given = Contrast(**stored), stored["run_weights"]
        having = {
            index: entry
            for index, run in chosen.items()
            for entry in run.contrasts
            if entry["name"] == contrast.name and (given is None or given[index])
        }
        if not having:
            continue
        weights = given and [given[index] for index in having]
        if len(runs) == 1 and not weights:
            (entry,) = having.values()
            for stat in STATS[contrast.kind]:
                about = about_map(entry, stat, runs[0].content["settings"]["scaling"])
                writer.reuse(runs[0].file(map_stem(stat, contrast.label)), **about)
        else:
            piece = partial(_piece, [chosen[i] for i in having], weights, contrast.label, region)
            entry, _ = write_contrast(writer, region, contrast, piece, thresholds, threads)
        if contrast.kind == "t":
            entry["planned"] = pool_errors([each["planned"] for each in having.values()], weights)
        entries.append(entry | {"runs": [index + 1 for index in having]})
    writer.map("mask", region, 1.0, description="the voxels analysed in every run")
    table, notes = write_required_effects(writer, entries, thresholds)
    earlier = [note for run in runs for note in run.content["warnings"]]
    summary = {
        "contrasts": entries,
        "required_effects": table,
        "voxels": len(region.locations),
        "extension": region.space.extension,
        "warnings": list(dict.fromkeys([*warnings, *earlier, *notes])),
    }
    writer.summary("results", summary)
    return writer
