"""The parts of a first-level `.feat` folder that are not statistics."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ...arrays import Array
from ..files import write_whole
from ..images.bold import open_bold
from ..images.spaces import MaskedSpace, save_image

_TIMING_FOLDER = "custom_timing_files"
_TCL_SPECIAL = re.compile(r'[\\\[\]$"{}]')


def tcl_text(text: str) -> str:
    r"""A Tcl word that stays text, on one line.

    >>> print(tcl_text('[exec ls] $x "y"'))
    "\[exec ls\] \$x \"y\""
    """
    one_line = " ".join(text.split())
    escaped = _TCL_SPECIAL.sub(r"\\\g<0>", one_line)
    return f'"{escaped}"'


def _contrast_settings(
    mode: str, contrasts: Mapping[str, Array], f_tests: Array
) -> dict[str, object]:
    """FEAT's settings for the contrasts, which it keeps once for each `mode`: orig and real."""
    settings: dict[str, object] = {f"ncon_{mode}": len(contrasts), f"nftests_{mode}": len(f_tests)}
    for contrast, (name, weights) in enumerate(contrasts.items(), 1):
        settings[f"conpic_{mode}.{contrast}"] = 1
        settings[f"conname_{mode}.{contrast}"] = tcl_text(name)
        for ev, weight in enumerate(weights, 1):
            settings[f"con_{mode}{contrast}.{ev}"] = f"{weight:.10g}"
    for f_test, members in enumerate(f_tests, 1):
        for contrast, is_member in enumerate(members, 1):
            settings[f"ftest_{mode}{f_test}.{contrast}"] = int(is_member)
    return settings


def _ev_settings(ev: int, name: str, timing_file: str, n_evs: int) -> dict[str, object]:
    """FEAT's settings for the EV of this number, so that it takes the file's values as they are."""
    settings: dict[str, object] = {
        f"evtitle{ev}": tcl_text(name),
        f"shape{ev}": 2,  # custom, with one entry a volume
        f"custom{ev}": tcl_text(timing_file),
        f"convolve{ev}": 0,
        f"convolve_phase{ev}": 0,
        f"tempfilt_yn{ev}": 0,
        f"deriv_yn{ev}": 0,
    }
    for other_ev in range(n_evs + 1):
        settings[f"ortho{ev}.{other_ev}"] = 0
    return settings


def write_fsf(
    path: Path,
    settings: Mapping[str, float],
    columns: Mapping[str, Array],
    contrasts: Mapping[str, Array],
    f_tests: Array,
) -> Path:
    """Write a design.fsf in which every column is a ready, unconvolved EV, with a file of its own.

    `f_tests` is F tests × t contrasts, of zeros and ones.
    """
    all_settings: dict[str, object] = {
        "version": "6.00",
        "level": 1,
        "analysis": 2,  # statistics only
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
        all_settings |= _contrast_settings(mode, contrasts, f_tests)
    (path.parent / _TIMING_FOLDER).mkdir(exist_ok=True)
    for ev, (name, column) in enumerate(columns.items(), 1):
        timing_file = f"{_TIMING_FOLDER}/ev{ev}.txt"
        np.savetxt(path.parent / timing_file, column, fmt="%.10e")
        all_settings |= _ev_settings(ev, name, timing_file, len(columns))
    lines = [f"set fmri({key}) {value}\n" for key, value in all_settings.items()]
    return write_whole(path, "".join(lines))


def write_registration(folder: Path, masked_space: MaskedSpace, background: Array) -> None:
    """Write the identity as the registration, for data that are already in a standard space."""
    folder.mkdir(exist_ok=True)
    for name in ("example_func2standard.mat", "standard2example_func.mat"):
        np.savetxt(folder / name, np.eye(4), fmt="%g")
    for name in ("standard", "example_func"):
        masked_space.save(folder / name, background)


def link_data(folder: Path, bold_files: Sequence[str], tr: float) -> None:
    """Make filtered_func_data: a link to the run, or a copy where it is not one NIfTI file."""
    if len(bold_files) == 1:
        for extension in (".nii.gz", ".nii"):
            if bold_files[0].endswith(extension):
                link = folder / f"filtered_func_data{extension}"
                link.symlink_to(os.path.abspath(bold_files[0]))
                return
    bold = open_bold(bold_files)
    data = np.array([np.array(volume, np.float32) for volume in bold.read()])
    image = bold.space.image(data.T)
    image.header["pixdim"][4] = tr
    save_image(image, folder / "filtered_func_data.nii.gz")
