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

_COUNTED_WIDTHS = (9, 10)  # the columns of 3dvolreg's -dfile, and of FreeSurfer's .mcdat
_HCP_WIDTH = 12  # the six parameters and their differences
_FEWEST_ROWS = 3  # with fewer there is one step at most, which shows no pattern
# How far HCP's last six columns may be from the differences of the first six, as a share of the
# standard deviation of those differences. A round choice.
_HCP_MISFIT = 0.1


@dataclass(frozen=True)
class MotionFormat:
    """How a program writes motion parameters.

    `names` are the six parameters in the file's order. Translations are always in mm.
    """

    names: list[str]
    in_degrees: bool

    def __str__(self) -> str:
        unit = "degrees" if self.in_degrees else "radians"
        translations = "three translations in mm"
        rotations = f"three rotations in {unit}"
        if self.names[0] in TRANSLATIONS:
            return f"{translations} and {rotations}"
        return f"{rotations} and {translations}"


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
    """The head's displacement in mm from each volume to the next, so one value fewer than volumes.

    `motion` is 6 × volumes, in the order of `MOTION`. After Power et al. (2012):

    FD = Σ|Δtranslation| + 50 mm · Σ|Δrotation in radians|
    """
    translation, rotation = _summed_steps(motion)
    if in_degrees:
        rotation = rotation * _DEGREE
    return translation + _HEAD_RADIUS * rotation


def _summed_steps(motion: Array) -> tuple[Array, Array]:
    """Σ|Δ| between volumes, over the first three rows of `motion` and over the last three."""
    steps = np.abs(np.diff(motion))
    return steps[:3].sum(axis=0), steps[3:].sum(axis=0)


def format_by_name(path: str) -> str | None:
    """The program that a motion file's name points to, if any."""
    name = Path(path).name.lower()
    for program, pattern in _FILE_NAMES.items():
        if re.search(pattern, name):
            return program
    return None


def format_by_size(motion: Array) -> tuple[str, bool]:
    """The likeliest format of `motion` (6 × volumes), and whether it is in doubt.

    It is read as SPM's, and the median shift between volumes is set against the median turn, both
    in mm at the scalp.
    """
    translation, rotation = _summed_steps(motion)
    shift = np.median(translation)
    turn = _HEAD_RADIUS * np.median(rotation)
    turns_too_far = turn > _MIDWAY * shift > 0
    if not turns_too_far:
        return "spm", False
    # FSL's order swaps radians and mm, so the head seems to turn 50² times as far as it shifts.
    if turn > _MIDWAY * _HEAD_RADIUS * shift:
        return "fsl", True
    if turn > _RESTLESS:
        return "hcp", True
    return "spm", True


def motion_columns(table: Table) -> range | None:
    """In a table with no header: the columns that hold motion, the six parameters first.

    3dvolreg's -dfile and FreeSurfer's .mcdat count the volumes first, and end in figures of the
    fit. HCP's files have the six parameters' differences after them.
    """
    width = len(table.names)
    n_parameters = len(MOTION)
    if width == n_parameters:
        return range(n_parameters)
    if width not in (*_COUNTED_WIDTHS, _HCP_WIDTH) or len(table.rows) < _FEWEST_ROWS:
        return None
    values = table.matrix(range(width))
    if width in _COUNTED_WIDTHS:
        counts_volumes = (np.diff(values[:, 0]) == 1).all()
        if counts_volumes:
            return range(1, 1 + n_parameters)
        return None
    differences = np.diff(values[:, :n_parameters], axis=0)
    misfit = np.std(values[1:, n_parameters:] - differences)
    has_differences = misfit < _HCP_MISFIT * np.std(differences)
    if has_differences or format_by_name(table.path) == "hcp":
        return range(_HCP_WIDTH)
    return None
