"""The parts of a first-level `.feat` folder that are not statistics."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ...arrays import Array
from ..files import write_whole
from ..images.bold import open_bold
from ..images.spaces import MaskedSpace, save_image

_TIMING = "custom_timing_files"


def tcl_text(text: str) -> str:
    r"""A Tcl word that stays text, on one line.

    >>> print(tcl_text('[exec ls] $x "y"'))
    "\[exec ls\] \$x \"y\""
    """
    escaped = "".join("\\" + c if c in '\\[]$"{}' else c for c in " ".join(text.split()))
    return f'"{escaped}"'


def write_fsf(
    path: Path,
    settings: Mapping[str, float],
    columns: Mapping[str, Array],
    contrasts: Mapping[str, Array],
    f_tests: Array,
) -> Path:
    """A design.fsf in which every column is a ready, unconvolved EV, with a file of its own."""
    values: dict[str, object] = {
        "version": "6.00",
        "level": 1,
        "analysis": 2,
        "featwatcher_yn": 0,
        "ndelete": 0,
        "temphp_yn": 0,
        "templp_yn": 0,
        "motionevs": 0,
        "regstandard_yn": 1,
        "evs_orig": len(columns),
        "evs_real": len(columns),
        "evs_vox": 0,
        "con_mode": "real",
        "con_mode_old": "real",
        **settings,
    }
    for mode in ("orig", "real"):
        values |= {f"ncon_{mode}": len(contrasts), f"nftests_{mode}": len(f_tests)}
        for i, (name, weights) in enumerate(contrasts.items(), 1):
            values |= {f"conpic_{mode}.{i}": 1, f"conname_{mode}.{i}": tcl_text(name)}
            values |= {f"con_{mode}{i}.{j}": f"{w:.10g}" for j, w in enumerate(weights, 1)}
        for i, members in enumerate(f_tests, 1):
            values |= {f"ftest_{mode}{i}.{j}": int(m) for j, m in enumerate(members, 1)}
    (path.parent / _TIMING).mkdir(exist_ok=True)
    for i, (name, column) in enumerate(columns.items(), 1):
        np.savetxt(path.parent / (custom := f"{_TIMING}/ev{i}.txt"), column, fmt="%.10e")
        values |= {f"evtitle{i}": tcl_text(name), f"shape{i}": 2, f"custom{i}": tcl_text(custom)}
        values |= {
            f"{key}{i}": 0 for key in ("convolve", "convolve_phase", "tempfilt_yn", "deriv_yn")
        }
        values |= {f"ortho{i}.{j}": 0 for j in range(len(columns) + 1)}
    return write_whole(path, "".join(f"set fmri({key}) {value}\n" for key, value in values.items()))


def write_registration(folder: Path, masked_space: MaskedSpace, background: Array) -> None:
    """The identity, for data that are already in a standard space."""
    folder.mkdir(exist_ok=True)
    for name in ("example_func2standard.mat", "standard2example_func.mat"):
        np.savetxt(folder / name, np.eye(4), fmt="%g")
    for name in ("standard", "example_func"):
        masked_space.save(folder / name, background)


def link_data(folder: Path, bold_files: Sequence[str], tr: float) -> None:
    """filtered_func_data: a link to the run, or a copy where the run is not one NIfTI file."""
    extension = next((e for e in (".nii.gz", ".nii") if bold_files[0].endswith(e)), None)
    if extension and len(bold_files) == 1:
        (folder / f"filtered_func_data{extension}").symlink_to(os.path.abspath(bold_files[0]))
        return
    bold = open_bold(bold_files)
    data = np.array([np.array(volume, np.float32) for volume in bold.read()])
    image = bold.space.image(data.T)
    image.header["pixdim"][4] = tr
    save_image(image, folder / "filtered_func_data.nii.gz")
