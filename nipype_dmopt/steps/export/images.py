"""Combined results in the units and formats of FSL and SPM."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...io.images.spaces import Grid, Region, save_image
from ...io.stored.results import Results, Writer

FSL_BASELINE = 10_000.0
_DESCRIPTION_BYTES = 79


def require_volumes(results: Results) -> Region:
    if not isinstance(results.region.space, Grid):
        raise InputError("FSL and SPM outputs are for volumes, and these results are on a surface.")
    return results.region


def fsl_scale(results: Results) -> float:
    """What turns our effects into copes; unscaled data keep their units."""
    return FSL_BASELINE / 100 if results.in_percent else 1.0


def write_fsl_t(
    folder: Path, number: int, region: Region, maps: Mapping[str, Any], scale: float
) -> dict[str, Path]:
    values = {
        "cope": scale * maps["effect"],
        "varcope": scale**2 * maps["variance"],
        "tstat": maps["t"],
        "zstat": maps["z"],
    }
    return {name: region.save(folder / f"{name}{number}", v) for name, v in values.items()}


def write_fsl_f(
    folder: Path, number: int, region: Region, maps: Mapping[str, Any]
) -> dict[str, Path]:
    values = {"fstat": maps["F"], "zfstat": maps["z"]}
    return {name: region.save(folder / f"{name}{number}", v) for name, v in values.items()}


def export_fsl(results: Results, folder: Path) -> dict[str, Any]:
    """FILMGLS's outputs: t and F contrasts are numbered apart, each from 1."""
    region, writer = require_volumes(results), Writer(folder, results.summary.provenance())
    names = ("cope", "varcope", "tstat", "zstat", "fstat", "zfstat")
    outputs: dict[str, Any] = {f"{name}s": [] for name in names}
    for entry in results.contrasts:
        stats = ("effect", "variance", "t", "z") if entry.kind == "t" else ("F", "z")
        maps = {stat: results.values(stat, entry.label) for stat in stats}
        if entry.kind == "t":
            files = write_fsl_t(folder, len(outputs["copes"]) + 1, region, maps, fsl_scale(results))
        else:
            files = write_fsl_f(folder, len(outputs["fstats"]) + 1, region, maps)
        for name, path in files.items():
            outputs[f"{name}s"].append(writer.add(path, contrast=entry.name, dof=entry.dof))
    # FSL has one dof for all contrasts; the least is safe where a run lacked a condition.
    (folder / "dof").write_text(f"{int(min(entry.dof for entry in results.contrasts))}\n")
    return outputs | {"dof_file": folder / "dof"}


def export_spm(results: Results, folder: Path) -> dict[str, Any]:
    """EstimateContrast's outputs: t and F contrasts share one numbering."""
    region, writer = require_volumes(results), Writer(folder, results.summary.provenance())
    outputs: dict[str, Any] = {"con_images": [], "spmT_images": [], "spmF_images": []}
    for number, entry in enumerate(results.contrasts, 1):
        title, dof = f"contrast {number}: {entry.name}", entry.dof
        if entry.kind == "t":
            images = [
                ("con", "effect", np.nan, f"Contrast {number}: {entry.name}"),
                ("spmT", "t", 0.0, f"SPM{{T_[{dof:.1f}]}} - {title}"),
            ]
        else:
            images = [("spmF", "F", 0.0, f"SPM{{F_[{entry.rank:.1f},{dof:.1f}]}} - {title}")]
        for name, stat, fill, description in images:
            image = region.space.image(region.spread(results.values(stat, entry.label), fill))
            image.header["descrip"] = description.encode("ascii", "replace")[:_DESCRIPTION_BYTES]
            path = save_image(image, folder / f"{name}_{number:04}.nii")
            outputs[f"{name}_images"].append(writer.add(path, contrast=entry.name, dof=dof))
    return outputs | {"spm_files": writer.files}
