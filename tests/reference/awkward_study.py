"""A small study in which nothing is round, equal or square, simulated without the package.

The planes along the first axis respond differently. The noise is low, so that what a test across
subjects sees in the strong planes is how the subjects truly differ.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import signal

from tests.helpers import succeed, write_tsv

from . import from_the_manual as manual

SHAPE = (9, 6, 5)
AFFINE = np.array(
    [[-1.9, 0.9, 0.4, 31.33], [0.6, 2.8, -1.1, -17.24], [0.3, 0.6, 4.3, 8.46], [0, 0, 0, 1]]
)
TR = 1.7
VOLUMES = 150
DURATION = 1.5
RHO = 0.34  # which plans assume

# The planes.
HIGHER = [0, 1]  # a is twice as high as b
LATER = 3  # a is as high as b, and later
NEGATIVE = 5  # both deactivate, and early
WEAK = [6, 7]  # every voxel has another delay and width
SILENT = [2, 4, 8]

GROUPS = np.array(["young", "old"])[[0, 1, 0, 0, 1, 0, 1, 0, 0, 1, 0, 1]]
IS_OLD = GROUPS == "old"
SUBJECTS = [f"s{number}" for number in range(12)]
SUBJECT_DELAYS = np.array([-0.9, 0.7, 0.1, -0.4, 1.3, 0.4, 0.3, -0.6, -0.1, 1.1, -1.1, 0.6])
NOISE = np.broadcast_to(np.linspace(0.04, 0.08, SHAPE[1])[:, None], SHAPE)  # its SD, in percent
BASELINE = 900 + np.tensordot([7.0, 19, -11], np.indices(SHAPE), 1)

MASKS = np.ones((12, *SHAPE), bool)
MASKS[:, 0, 0, :2] = False
MASKS[0, :, -1, 0] = False
MASKS[4, :2, 0, -1] = False
MASKS[IS_OLD, -1, :2, 1] = False
IN_ALL = MASKS.all(axis=0)

_rng = np.random.default_rng(0)
DELAYS = np.zeros((2, *SHAPE))  # conditions × voxels
DELAYS[0, LATER] = 1.3
DELAYS[:, NEGATIVE] = -1.4
DELAYS[:, WEAK] = _rng.normal(0, 0.9, (2, *SHAPE[1:]))
WIDTHS = np.ones(SHAPE)
WIDTHS[WEAK] = np.exp(_rng.normal(0, 0.15, (2, *SHAPE[1:])))

_by_plane = np.array([[4, 4, 0, 3, 0, -3, 0.15, 0.15, 0], [2, 2, 0, 3, 0, -3, 0.15, 0.15, 0]])
_gains = _rng.normal(np.where(IS_OLD, 1.6, 1), np.where(IS_OLD, 0.2, 0.1), (*SHAPE, 12))
# Subjects × conditions × voxels.
AMPLITUDES = np.moveaxis(_gains, -1, 0)[:, None] * _by_plane[:, :, None, None]


def hrf(delay, width=1.0):
    """Return the canonical HRF, delayed, and stretched about its peak."""
    response = manual.double_gamma(1 / 6, -8, 40, delay, width)
    response.scale = manual.canonical_hrf().scale
    return response


def trial(times, delay=0.0, duration=DURATION):
    """Return the response to one trial, for an effect of 1."""
    return manual.regressor(hrf(delay), ([0.0], [duration]), np.asarray(times, float))


def true_trials(times, voxel, condition=0, duration=DURATION):
    """Return the subjects' responses to one trial, outside the weak planes: subjects × times."""
    delays = SUBJECT_DELAYS + DELAYS[condition, *voxel]
    curves = np.array([trial(times, delay, duration) for delay in delays])
    return AMPLITUDES[:, condition, *voxel, None] * curves


def in_planes(planes):
    """Mark the voxels of some planes that all subjects have."""
    is_member = np.zeros(SHAPE, bool)
    is_member[planes] = True
    return is_member & IN_ALL


def millimetres(voxel):
    return nib.affines.apply_affine(AFFINE, voxel)


def in_words(voxel):
    """Return a voxel's place as the tables give it."""
    return ", ".join(str(round(coordinate)) for coordinate in millimetres(voxel))


def write_volume(path, values):
    image = nib.Nifti1Image(np.asarray(values, np.float32), AFFINE)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = TR
    image.to_filename(path)
    return path


def _time_courses(subject, condition, onsets):
    """Return one condition's part in a subject's signal, in percent: voxels × volumes."""
    since = manual.volume_times(TR, VOLUMES)[:, None] - onsets
    lags = np.arange(-8, 40, 0.05)
    courses = np.zeros((*SHAPE, VOLUMES))
    forms = np.stack([DELAYS[condition], WIDTHS], axis=-1)
    for delay, width in np.unique(forms.reshape(-1, 2), axis=0):
        response = hrf(delay + SUBJECT_DELAYS[subject], width)
        sampled = response.scale * response.integral(lags)
        integral = np.interp([since, since - DURATION], lags, sampled)
        has_form = (forms == [delay, width]).all(axis=-1)
        courses[has_form] = np.sum(integral[0] - integral[1], axis=1)
    return AMPLITUDES[subject, condition, ..., None] * courses


@dataclass(frozen=True)
class AwkwardStudy:
    folder: Path
    bold: list[Path]
    events: list[Path]

    def analyse(self, command, out, *flags):
        """Run a command on all subjects, and return the folder of its results."""
        files = "--bold", *self.bold, "--events", *self.events, "--subjects", *SUBJECTS
        succeed(command, *files, *flags, "--nprocs", 1, "--no-report", "--out", self.folder / out)
        return self.folder / out


@cache
def written_study(parent):
    """Write the study, once for all modules."""
    folder = parent / "awkward"
    folder.mkdir()
    rng = np.random.default_rng(1)
    bold = []
    events = []
    for subject, label in enumerate(SUBJECTS):
        onsets = np.cumsum(rng.uniform(3, 11, 30)).round(2)
        names = rng.permutation([*"ab"] * 15)
        table = {"onset": onsets, "duration": DURATION, "trial_type": names}
        events.append(write_tsv(folder / f"{label}.tsv", table))

        innovations = rng.normal(0, np.sqrt(1 - RHO**2), (*SHAPE, VOLUMES))
        percent = NOISE[..., None] * signal.lfilter([1], [1, -RHO], innovations)
        for condition, name in enumerate("ab"):
            percent += _time_courses(subject, condition, onsets[names == name])
        percent -= percent.mean(axis=-1, keepdims=True)
        series = (MASKS[subject] * BASELINE)[..., None] * (1 + percent / 100)
        bold.append(write_volume(folder / f"{label}.nii", series))
    return AwkwardStudy(folder, bold, events)
