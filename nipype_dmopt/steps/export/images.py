"""Combined results in the units and formats of FSL and SPM."""

from collections.abc import Iterator, Mapping, Sequence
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


def require_volumes(results: Results) -> MaskedSpace:
    if not isinstance(results.masked_space.space, Grid):
        raise InputError("FSL and SPM outputs are for volumes, and these results are on a surface.")
    return results.masked_space


def fsl_scale(results: Results) -> float:
    """What turns our effects into copes; unscaled data keep their units."""
    return FSL_BASELINE / 100 if results.in_percent else 1.0


def write_fsl_t(
    folder: Path,
    number: int,
    masked_space: MaskedSpace,
    maps: Mapping[str, Any],
    scale: float,
    dof: float,
) -> dict[str, Path]:
    scaled = {"effect": scale * maps["effect"], "variance": scale**2 * maps["variance"]}
    names = {"cope": "effect", "varcope": "variance", "tstat": "t", "zstat": "z"}
    return {
        name: masked_space.save(
            folder / f"{name}{number}", scaled.get(stat, maps[stat]), 0, intent_of(stat, dof)
        )
        for name, stat in names.items()
    }


def write_fsl_f(
    folder: Path,
    number: int,
    masked_space: MaskedSpace,
    maps: Mapping[str, Any],
    dof: float,
    rows: int,
) -> dict[str, Path]:
    return {
        name: masked_space.save(
            folder / f"{name}{number}", maps[stat], 0, intent_of(stat, dof, rows)
        )
        for name, stat in {"fstat": "F", "zfstat": "z"}.items()
    }


def _every_contrast(results: Results) -> Iterator[tuple[Contrast, float, dict[str, Any] | None]]:
    """With its dof and maps. One that no run has keeps its place, so that none shifts."""
    tested = {entry.name: entry for entry in results.contrasts}
    for each in results.summary.all_contrasts or ():
        stats = ("effect", "variance", "t", "z") if each.kind == "t" else ("F", "z")
        if entry := tested.get(each.name):
            yield each, entry.dof, {stat: results.values(stat, entry.label) for stat in stats}
        else:
            yield each, 0.0, None


def export_fsl(results: Results, folder: Path) -> dict[str, Any]:
    """FILMGLS's outputs: t and F contrasts are numbered apart, each from 1."""
    masked_space, writer = require_volumes(results), Writer(folder, results.summary.provenance())
    names = ("cope", "varcope", "tstat", "zstat", "fstat", "zfstat")
    outputs: dict[str, Any] = {f"{name}s": [] for name in names}
    for entry, dof, maps in _every_contrast(results):
        if entry.kind == "t":
            number, scale = len(outputs["copes"]) + 1, fsl_scale(results)
            files = write_fsl_t(folder, number, masked_space, maps or MISSING, scale, dof)
        else:
            number, rank = len(outputs["fstats"]) + 1, len(entry.independent_rows())
            files = write_fsl_f(folder, number, masked_space, maps or MISSING, dof, rank)
        for name, path in files.items():
            outputs[f"{name}s"].append(writer.add(path, contrast=entry.name, dof=dof))
    # FSL has one dof for all contrasts; the least is safe where a run lacked a condition.
    (folder / "dof").write_text(f"{int(min(entry.dof for entry in results.contrasts))}\n")
    return outputs | {"dof_file": folder / "dof"}


def _mean_square(runs: Sequence[Results], masked_space: MaskedSpace) -> Array:
    """SPM's ResMS, Σ dof·variance/Σ dof over the runs. An F contrast's ess is F·rank·ResMS."""
    maps = (
        read_map(run.file(map_stem("residualVariance")))[0][masked_space.locations] for run in runs
    )
    return np.average(list(maps), axis=0, weights=[run.summary.dof or 1 for run in runs])


def export_spm(results: Results, runs: Sequence[Results], folder: Path) -> dict[str, Any]:
    """EstimateContrast's outputs: t and F contrasts share one numbering."""
    masked_space, writer = require_volumes(results), Writer(folder, results.summary.provenance())
    outputs: dict[str, Any] = {
        f"{name}_images": [] for name in ("con", "spmT", "ess", "spmF", "con_and_ess", "spmT_and_F")
    }
    for number, (entry, dof, maps) in enumerate(_every_contrast(results), 1):
        title, rank = f"contrast {number}: {entry.name}", len(entry.independent_rows())
        if entry.kind == "t":
            images = [
                ("con", "effect", np.nan, f"Contrast {number}: {entry.name}"),
                ("spmT", "t", 0.0, f"SPM{{T_[{dof:.1f}]}} - {title}"),
            ]
        else:
            maps = maps and maps | {"ess": maps["F"] * rank * _mean_square(runs, masked_space)}
            images = [
                ("ess", "ess", np.nan, f"ESS {number}: {entry.name}"),
                ("spmF", "F", 0.0, f"SPM{{F_[{rank:.1f},{dof:.1f}]}} - {title}"),
            ]
        for (name, stat, fill, description), mixed in zip(
            images, ("con_and_ess", "spmT_and_F"), strict=True
        ):
            values = masked_space.spread(maps[stat] if maps else fill, fill)
            image = masked_space.space.image(values, name, intent_of(stat, dof, rank))
            image.header["descrip"] = description.encode("ascii", "replace")[:_DESCRIPTION_BYTES]
            path = save_image(image, folder / f"{name}_{number:04}.nii")
            outputs[f"{name}_images"].append(writer.add(path, contrast=entry.name, dof=dof))
            outputs[f"{mixed}_images"].append(path)
    return outputs | {"spm_files": writer.files}
