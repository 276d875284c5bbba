"""Combined results in the units and formats of FSL and SPM."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.images.bold import read_map
from ...io.images.spaces import Grid, MaskedSpace, intent_of, save_image
from ...io.stored.results import Results, Writer, map_stem
from ...model.contrasts import Contrast

FSL_BASELINE = 10_000.0  # FEAT scales each run to this mean
# For a contrast with no events: a varcope that gives it no weight, yet keeps its voxels.
MISSING: dict[str, Any] = {"effect": 0.0, "variance": 1e20, "t": 0.0, "z": 0.0, "F": 0.0}
_DESCRIPTION_BYTES = 79  # NIfTI's 80, less the closing zero
_EXPORTED_STATS = {"t": ("effect", "variance", "t", "z"), "F": ("F", "z")}
# Our statistics, by the names of FSL's files.
_FSL_T_STATS = {"cope": "effect", "varcope": "variance", "tstat": "t", "zstat": "z"}
_FSL_F_STATS = {"fstat": "F", "zfstat": "z"}


def require_volumes(results: Results) -> MaskedSpace:
    """The results' masked space, which is refused unless it is a grid of voxels."""
    if not isinstance(results.masked_space.space, Grid):
        raise InputError("FSL and SPM outputs are for volumes, and these results are on a surface.")
    return results.masked_space


def fsl_scale(results: Results) -> float:
    """The factor that turns our effects into copes; unscaled data keep their units."""
    if results.in_percent:
        return FSL_BASELINE / 100
    return 1.0


def write_fsl_t(
    folder: Path,
    number: int,
    masked_space: MaskedSpace,
    maps: Mapping[str, Any],
    scale: float,
    dof: float,
) -> dict[str, Path]:
    """Write a t contrast's cope, varcope, tstat and zstat; returns their paths by those names.

    `maps` has "effect", "variance", "t" and "z", each a value for every location or one for all.
    `scale` is from `fsl_scale`.
    """
    scaled = dict(maps)
    scaled["effect"] = scale * maps["effect"]
    scaled["variance"] = scale**2 * maps["variance"]
    paths = {}
    for name, stat in _FSL_T_STATS.items():
        stem = folder / f"{name}{number}"
        paths[name] = masked_space.save(stem, scaled[stat], 0, intent_of(stat, dof))
    return paths


def write_fsl_f(
    folder: Path,
    number: int,
    masked_space: MaskedSpace,
    maps: Mapping[str, Any],
    dof: float,
    rank: int,
) -> dict[str, Path]:
    """Write an F contrast's fstat and zfstat, and return their paths by those names."""
    paths = {}
    for name, stat in _FSL_F_STATS.items():
        stem = folder / f"{name}{number}"
        paths[name] = masked_space.save(stem, maps[stat], 0, intent_of(stat, dof, rank))
    return paths


def _contrasts_with_maps(
    results: Results,
) -> Iterator[tuple[Contrast, float, dict[str, Any] | None]]:
    """Yield each contrast that was asked for, with its dof and its maps by statistic.

    One that no run has comes without maps. It keeps its place, so that no number shifts.
    """
    tested = {entry.name: entry for entry in results.contrasts}
    for contrast in results.summary.all_contrasts or ():
        entry = tested.get(contrast.name)
        if entry is None:
            yield contrast, 0.0, None
            continue
        stats = _EXPORTED_STATS[contrast.kind]
        maps = {stat: results.values(stat, entry.label) for stat in stats}
        yield contrast, entry.dof, maps


def export_fsl(results: Results, folder: Path) -> dict[str, Any]:
    """Write FILMGLS's outputs, in which t and F contrasts are numbered apart, each from 1.

    Returns their paths under "copes", "varcopes", "tstats", "zstats", "fstats", "zfstats" and
    "dof_file".
    """
    masked_space = require_volumes(results)
    writer = Writer(folder, results.summary.provenance())
    outputs: dict[str, Any] = {f"{name}s": [] for name in _FSL_T_STATS | _FSL_F_STATS}
    for contrast, dof, maps in _contrasts_with_maps(results):
        maps = maps or MISSING
        if contrast.kind == "t":
            number = len(outputs["copes"]) + 1
            paths = write_fsl_t(folder, number, masked_space, maps, fsl_scale(results), dof)
        else:
            number = len(outputs["fstats"]) + 1
            rank = len(contrast.independent_rows())
            paths = write_fsl_f(folder, number, masked_space, maps, dof, rank)
        for name, path in paths.items():
            writer.add(path, contrast=contrast.name, dof=dof)
            outputs[f"{name}s"].append(path)
    # FSL has one dof for all contrasts; the least is safe where a run lacked a condition.
    least_dof = min(entry.dof for entry in results.contrasts)
    dof_file = folder / "dof"
    dof_file.write_text(f"{int(least_dof)}\n")
    return outputs | {"dof_file": dof_file}


def _residual_mean_square(runs: Sequence[Results], masked_space: MaskedSpace) -> Array:
    """SPM's ResMS in each location: Σ dof·variance/Σ dof over the runs."""
    variances = []
    for run in runs:
        path = run.file(map_stem("residualVariance"))
        variances.append(read_map(path)[0][masked_space.locations])
    dofs = [run.summary.dof or 1 for run in runs]
    return np.average(variances, axis=0, weights=dofs)


@dataclass(frozen=True)
class _SpmImage:
    """One of the two images that SPM writes for a contrast."""

    prefix: str  # of its file's name
    stat: str
    fill: float  # outside the mask, and everywhere for a contrast that no run has
    description: str  # for its header
    mixed_list: str  # the output that lists it among both t and F contrasts


def _spm_images(contrast: Contrast, number: int, dof: float, rank: int) -> list[_SpmImage]:
    """The image of a contrast's size and that of its statistic, as SPM describes them."""
    title = f"{number}: {contrast.name}"
    if contrast.kind == "t":
        distribution = f"SPM{{T_[{dof:.1f}]}}"
        return [
            _SpmImage("con", "effect", np.nan, f"Contrast {title}", "con_and_ess"),
            _SpmImage("spmT", "t", 0.0, f"{distribution} - contrast {title}", "spmT_and_F"),
        ]
    distribution = f"SPM{{F_[{rank:.1f},{dof:.1f}]}}"
    return [
        _SpmImage("ess", "ess", np.nan, f"ESS {title}", "con_and_ess"),
        _SpmImage("spmF", "F", 0.0, f"{distribution} - contrast {title}", "spmT_and_F"),
    ]


def export_spm(results: Results, runs: Sequence[Results], folder: Path) -> dict[str, Any]:
    """Write EstimateContrast's outputs, in which t and F contrasts share one numbering.

    An F contrast's extra sum of squares, ess, is F·rank·ResMS. Returns the paths under
    "NAME_images" for each name in `lists`, and all files under "spm_files".
    """
    masked_space = require_volumes(results)
    writer = Writer(folder, results.summary.provenance())
    lists = ("con", "spmT", "ess", "spmF", "con_and_ess", "spmT_and_F")
    outputs: dict[str, Any] = {f"{name}_images": [] for name in lists}
    for number, (contrast, dof, maps) in enumerate(_contrasts_with_maps(results), 1):
        rank = len(contrast.independent_rows())
        if maps and contrast.kind != "t":
            maps["ess"] = maps["F"] * rank * _residual_mean_square(runs, masked_space)
        for spm in _spm_images(contrast, number, dof, rank):
            in_mask = maps[spm.stat] if maps else spm.fill
            values = masked_space.spread(in_mask, spm.fill)
            image = masked_space.space.image(values, spm.prefix, intent_of(spm.stat, dof, rank))
            description = spm.description.encode("ascii", "replace")
            image.header["descrip"] = description[:_DESCRIPTION_BYTES]
            path = save_image(image, folder / f"{spm.prefix}_{number:04}.nii")
            writer.add(path, contrast=contrast.name, dof=dof)
            outputs[f"{spm.prefix}_images"].append(path)
            outputs[f"{spm.mixed_list}_images"].append(path)
    return outputs | {"spm_files": writer.files}
