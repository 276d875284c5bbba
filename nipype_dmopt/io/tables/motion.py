"""The order and the unit of motion parameters, as each program writes them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array
from .table import Table

TRANSLATIONS = ["trans_x", "trans_y", "trans_z"]
ROTATIONS = ["rot_x", "rot_y", "rot_z"]
MOTION = TRANSLATIONS + ROTATIONS
_HEAD_RADIUS = 50.0  # mm, on which Power et al. (2012) measure rotations
_DEGREE = np.pi / 180
# 3dvolreg's headings, in its order. DeepPrep has them too.
AFNI_NAMES = {
    "roll": "rot_z",
    "pitch": "rot_x",
    "yaw": "rot_y",
    "dS": "trans_z",
    "dL": "trans_x",
    "dP": "trans_y",
}
# Heads turn about as far, at the scalp, as they shift. Degrees taken for radians seem to turn 57
# times as far, and a factor of √57 lies midway.
_MIDWAY = _DEGREE**-0.5
_RESTLESS = 0.5  # mm of turning between two volumes, which no head keeps up for half of a run


@dataclass(frozen=True)
class MotionFormat:
    """`names` are the six parameters in the file's order. Translations are always in mm."""

    names: list[str]
    in_degrees: bool

    def __str__(self) -> str:
        unit = "degrees" if self.in_degrees else "radians"
        kinds = ["three translations in mm", f"three rotations in {unit}"]
        return " and ".join(kinds if self.names[0] in TRANSLATIONS else kinds[::-1])


FORMATS = {
    "spm": MotionFormat(MOTION, in_degrees=False),
    "fsl": MotionFormat(ROTATIONS + TRANSLATIONS, in_degrees=False),
    "afni": MotionFormat(list(AFNI_NAMES.values()), in_degrees=True),
    "hcp": MotionFormat(MOTION, in_degrees=True),
}
_FILE_NAMES = {
    "spm": r"^rp_",
    "fsl": r"\.par$",
    "afni": r"\.(1d|mcdat)$|^dfile",
    "hcp": r"movement_regressors",
}


def framewise_displacement(motion: Array, *, in_degrees: bool) -> Array:
    """In mm, from each volume to the next, for `MOTION` × volumes (Power et al. 2012):

    FD = Σ|Δtranslation| + 50 mm · Σ|Δrotation in radians|
    """
    steps = np.abs(np.diff(motion))
    radians = steps[3:].sum(axis=0) * (_DEGREE if in_degrees else 1.0)
    return steps[:3].sum(axis=0) + _HEAD_RADIUS * radians


def format_by_name(path: str) -> str | None:
    name = Path(path).name.lower()
    return next((key for key, pattern in _FILE_NAMES.items() if re.search(pattern, name)), None)


def format_by_size(motion: Array) -> tuple[str, bool]:
    """The likeliest format of six columns (× volumes), and whether it is in doubt."""
    steps = np.abs(np.diff(motion))
    shift = np.median(steps[:3].sum(axis=0))
    turn = _HEAD_RADIUS * np.median(steps[3:].sum(axis=0))
    if not turn > _MIDWAY * shift > 0:
        return "spm", False
    if turn > _MIDWAY * _HEAD_RADIUS * shift:
        return "fsl", True
    return "hcp" if turn > _RESTLESS else "spm", True


def motion_columns(table: Table) -> range | None:
    """In a table with no header: the columns that hold motion, the six parameters first.

    3dvolreg's -dfile and FreeSurfer's .mcdat count the volumes first, and end in figures of the
    fit. HCP's files have the six parameters' differences after them.
    """
    width = len(table.names)
    if width == 6:
        return range(6)
    if width not in (9, 10, 12) or len(table.rows) < 3:
        return None
    values = table.matrix(range(width))
    if width < 12:
        return range(1, 7) if (np.diff(values[:, 0]) == 1).all() else None
    differences = np.diff(values[:, :6], axis=0)
    misfit = np.std(values[1:, 6:] - differences)
    is_hcp = misfit < 0.1 * np.std(differences) or format_by_name(table.path) == "hcp"
    return range(12) if is_hcp else None
