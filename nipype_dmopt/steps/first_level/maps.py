"""Write a contrast's maps, for one run or for several."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...glm.estimates import Estimate, statistics_in_pieces
from ...io.images.spaces import MaskedSpace, intent_of
from ...io.stored.results import Writer, map_stem
from ...io.stored.summaries import ContrastResult
from ...methods.effective.thresholds import critical_t
from ...model.contrasts import Contrast
from ...options.base import OptionsInForce
from ...options.effective import ThresholdOptions
from ...options.first_level import DataOptions

# "required" is the effect that would just be detected: the critical t times the standard error.
STATS = {"t": ("effect", "variance", "t", "z", "p", "required"), "F": ("F", "z", "p")}


def map_sidecar(entry: ContrastResult, stat: str, options: OptionsInForce) -> dict[str, Any]:
    """What a contrast map's sidecar says of it."""
    unit = "the data's units"
    if options[DataOptions].scaling == "percent":
        unit = "percent of the voxel's mean"
    units = {"effect": unit, "required": unit, "variance": f"({unit})²", "p": "upper tail"}
    contrast = Contrast(entry.name, entry.rows, entry.kind, entry.run_weights)
    return {
        "statistic": stat,
        "units": units.get(stat, "none"),
        "dof": entry.dof,
        "contrast": contrast,
    }


def _peak_of(z_map: Array, kind: str) -> int:
    """The place of the largest z. For a t contrast it may have either sign."""
    if kind == "t":
        return int(np.abs(z_map).argmax())
    return int(z_map.argmax())


def write_contrast(
    writer: Writer,
    masked_space: MaskedSpace,
    contrast: Contrast,
    estimate_part: Callable[[slice], Estimate],
    options: OptionsInForce,
) -> tuple[ContrastResult, int]:
    """Write a contrast's maps; returns its entry in the summary, and its peak's index in the mask.

    `estimate_part` gives its estimate in a slice of the locations.
    """
    rank = len(contrast.independent_rows())
    n_locations = len(masked_space.locations)
    maps, dof = statistics_in_pieces(estimate_part, n_locations, rank, contrast.kind)
    peak = _peak_of(maps["z"], contrast.kind)
    entry = ContrastResult(
        name=contrast.name,
        rows=contrast.rows,
        kind=contrast.kind,
        run_weights=contrast.run_weights,
        label=contrast.label,
        rank=rank,
        dof=dof,
        peak_z=float(maps["z"][peak]),
    )
    if contrast.kind == "t":
        critical = critical_t(options[ThresholdOptions], dof)
        maps["required"] = critical * np.sqrt(maps["variance"])
        median = float(np.median(maps["required"]))
        entry = replace(entry, critical_t=critical, median_required=median)
    for stat, values in maps.items():
        stem = writer.folder / map_stem(stat, contrast.label)
        outside_mask = 1.0 if stat == "p" else 0.0  # a p of 0 would look significant
        path = masked_space.save(stem, values, outside_mask, intent_of(stat, dof, rank))
        writer.add(path, **map_sidecar(entry, stat, options))
    writer.table(contrast.label, masked_space, maps, **map_sidecar(entry, "all", options))
    return entry, peak
