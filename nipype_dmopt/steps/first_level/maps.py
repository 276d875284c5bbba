"""Write a contrast's maps, with its required effect, for one run or for several."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, in_threads
from ...glm.estimates import Estimate, statistics_in_pieces
from ...io.images.spaces import Region
from ...io.stored.results import Writer, map_stem
from ...io.tables.table import write_records
from ...methods.effective.regressor import gls_efficiency
from ...methods.effective.thresholds import critical_t
from ...model.contrasts import Contrast
from ...model.design import Design
from ...options.effective import ThresholdOptions

STATS = {"t": ("effect", "variance", "t", "z", "p", "required"), "F": ("F", "z", "p")}
_IMPLAUSIBLE_SWING = 5.0  # percent, of the effective regressor from trough to peak
_IMPLAUSIBLE_RESPONSE = 10.0  # percent, of the conditions' own responses


def about_map(entry: Mapping[str, Any], stat: str, scaling: str) -> dict[str, Any]:
    """What a contrast map's sidecar says of it."""
    unit = "percent of the voxel's mean" if scaling == "percent" else "the data's units"
    units = {"effect": unit, "required": unit, "variance": f"({unit})²", "p": "upper tail"}
    return {
        "statistic": stat,
        "units": units.get(stat, "none"),
        "dof": entry["dof"],
        "contrast": {key: entry[key] for key in ("name", "kind", "rows", "run_weights")},
    }


def write_contrast(
    writer: Writer,
    region: Region,
    contrast: Contrast,
    piece: Callable[[slice], Estimate],
    thresholds: ThresholdOptions,
    threads: int = 1,
) -> tuple[dict[str, Any], int]:
    """Write the maps; returns the contrast's entry in the summary, and where its peak is."""
    rows = len(contrast.independent_rows())
    maps, dof = statistics_in_pieces(piece, len(region.locations), rows, contrast.kind)
    peak = int(np.abs(maps["z"]).argmax() if contrast.kind == "t" else maps["z"].argmax())
    entry = {
        **vars(contrast),
        "label": contrast.label,
        "rank": rows,
        "dof": dof,
        "peak_z": float(maps["z"][peak]),
    }
    if contrast.kind == "t":
        entry["critical_t"] = critical_t(thresholds, dof)
        maps["required"] = entry["critical_t"] * np.sqrt(maps["variance"])
        entry["median_required"] = float(np.median(maps["required"]))
    stems = {stat: writer.folder / map_stem(stat, contrast.label) for stat in maps}
    in_threads(lambda stat: region.save(stems[stat], maps[stat], float(stat == "p")), maps, threads)
    for stat, stem in stems.items():
        about = about_map(entry, stat, writer.provenance["settings"]["scaling"])
        writer.add(Path(f"{stem}{region.space.extension}"), **about)
    return entry, peak


def planned_errors(
    design: Design, added: Sequence[str], weights: Array, rho: float
) -> list[dict[str, float]]:
    """For each t contrast, what the design alone says of its precision."""
    plain = [name not in added for name in design.names]
    ours = gls_efficiency(design.matrix, weights, rho, design.kept)
    usual = (
        gls_efficiency(design.matrix[:, plain], weights[:, plain], rho, design.kept)
        if added
        else ours
    )
    sides = np.maximum(np.maximum(weights, 0).sum(axis=1), np.maximum(-weights, 0).sum(axis=1))
    reach = ((weights != 0) * np.ptp(design.matrix[design.kept], axis=0)).max(axis=1) / sides
    columns = {
        "error": ours.error,
        "ordinary_error": usual.error,
        "height": ours.height,
        "reach": reach,
    }
    return [{key: float(values[i]) for key, values in columns.items()} for i in range(len(weights))]


def pool_errors(
    runs: Sequence[Mapping[str, float]], weights: Sequence[float] | None
) -> dict[str, float]:
    """`planned_errors` for fixed effects over runs, or for their weighted sum."""
    pooled = {key: float(np.mean([run[key] for run in runs])) for key in ("height", "reach")}
    for key in ("error", "ordinary_error"):
        errors = np.array([run[key] for run in runs])
        total = np.linalg.norm(errors * weights) if weights else 1 / np.linalg.norm(1 / errors)
        pooled[key] = float(total)
    return pooled


def write_required_effects(
    writer: Writer, entries: Sequence[Mapping[str, Any]], thresholds: ThresholdOptions
) -> tuple[list[dict[str, Any]], list[str]]:
    """Write the table of required effects; returns its rows, and warnings about the implausible."""
    in_percent = writer.provenance["settings"]["scaling"] == "percent"
    rows, notes = [], []
    for entry in (entry for entry in entries if entry["kind"] == "t"):
        planned = entry["planned"]
        coefficient = entry["critical_t"] * thresholds.noise * planned["error"]
        rows.append(
            {
                "contrast": entry["name"],
                "required_effect": coefficient * planned["height"],
                "required_in_map_units": coefficient,
                "median_of_map": entry["median_required"],
                "cost_of_robustness": planned["error"] / planned["ordinary_error"],
                "height": planned["height"],
                "critical_t": entry["critical_t"],
            }
        )
        worst = max(coefficient, entry["median_required"] * in_percent)
        swing, response = worst * planned["height"], worst * planned["reach"]
        if swing > _IMPLAUSIBLE_SWING or response > _IMPLAUSIBLE_RESPONSE:
            notes.append(
                f"Contrast {entry['name']!r} has an implausibly large required effect: a response "
                f"that peaks at {max(swing, response):.3g} % BOLD. An empty map says little "
                "about it."
            )
    if rows:
        writer.add(write_records(writer.folder / "required_effects.tsv", rows))
    return rows, notes
