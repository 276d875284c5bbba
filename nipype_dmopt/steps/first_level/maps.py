"""Write a contrast's maps, for one run or for several."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...glm.estimates import Estimate, statistics_in_pieces
from ...io.images.spaces import MaskedSpace, intent_of
from ...io.stored.results import Writer, map_stem
from ...io.stored.summaries import ContrastResult
from ...methods.effective.thresholds import critical_t
from ...model.contrasts import Contrast
from ...options.base import OptionsInForce
from ...options.effective import ThresholdOptions
from ...options.first_level import DataOptions

STATS = {"t": ("effect", "variance", "t", "z", "p", "required"), "F": ("F", "z", "p")}


def about_map(entry: ContrastResult, stat: str, options: OptionsInForce) -> dict[str, Any]:
    """What a contrast map's sidecar says of it."""
    in_percent = options[DataOptions].scaling == "percent"
    unit = "percent of the voxel's mean" if in_percent else "the data's units"
    units = {"effect": unit, "required": unit, "variance": f"({unit})²", "p": "upper tail"}
    contrast = Contrast(entry.name, entry.rows, entry.kind, entry.run_weights)
    return {
        "statistic": stat,
        "units": units.get(stat, "none"),
        "dof": entry.dof,
        "contrast": contrast,
    }


def write_contrast(
    writer: Writer,
    masked_space: MaskedSpace,
    contrast: Contrast,
    piece: Callable[[slice], Estimate],
    options: OptionsInForce,
) -> tuple[ContrastResult, int]:
    """Write the maps; returns the contrast's entry in the summary, and where its peak is."""
    rows = len(contrast.independent_rows())
    maps, dof = statistics_in_pieces(piece, len(masked_space.locations), rows, contrast.kind)
    peak = int(np.abs(maps["z"]).argmax() if contrast.kind == "t" else maps["z"].argmax())
    entry = ContrastResult(
        name=contrast.name,
        rows=contrast.rows,
        kind=contrast.kind,
        run_weights=contrast.run_weights,
        label=contrast.label,
        rank=rows,
        dof=dof,
        peak_z=float(maps["z"][peak]),
    )
    if contrast.kind == "t":
        critical = critical_t(options[ThresholdOptions], dof)
        maps["required"] = critical * np.sqrt(maps["variance"])
        median = float(np.median(maps["required"]))
        entry = replace(entry, critical_t=critical, median_required=median)
    for stat, values in maps.items():
        stem, intent = writer.folder / map_stem(stat, contrast.label), intent_of(stat, dof, rows)
        path = masked_space.save(stem, values, float(stat == "p"), intent)
        writer.add(path, **about_map(entry, stat, options))
    writer.table(contrast.label, masked_space, maps, **about_map(entry, "all", options))
    return entry, peak
