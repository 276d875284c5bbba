"""FirstLevelModel beside nilearn's, each in a process of its own that has the data in memory."""

import subprocess
import sys
import tracemalloc
import warnings
from functools import partial

import nibabel as nib
import numpy as np
import pandas as pd

from .common import DATA, best_time, haxby
from .jobs import CONTRASTS, TR, costs, in_turn


def _inputs(name, folder):
    """The runs, events, confounds, mask, TR and contrasts."""
    if name == "haxby":
        bold, events, masks = haxby()
        return bold, events, [], masks[0], 2.5, ["house-face"]
    if name == "localizer":
        folder = DATA / "localizer"
        bold, events = folder / "bold.nii.gz", folder / "events_av.tsv"
        return [bold], [events], [], folder / "mask.nii.gz", 2.4, ["audio-video"]
    bold, events, confounds, mask = (
        f"{folder}/{name}" for name in ("bold.nii.gz", "events.tsv", "confounds.tsv", "mask.nii.gz")
    )
    return [bold], [events], [confounds], mask, TR, [text.split("=")[-1] for text in CONTRASTS]


def _in_memory(path):
    image = nib.load(path)
    return nib.Nifti1Image(np.asarray(image.dataobj), image.affine, image.header)


def _time_and_memory(program, name, folder):
    """Of the fit and each contrast's z map. The memory is what they add to the loaded images."""
    if program == "ours":
        from nipype_dmopt import FirstLevelModel
    else:
        from nilearn.glm.first_level import FirstLevelModel
    bold, events, confounds, mask, tr, contrasts = _inputs(name, folder)
    images, mask = list(map(_in_memory, bold)), _in_memory(mask)
    events, confounds = (
        [pd.read_csv(p, sep="\t") for p in paths] or None for paths in (events, confounds)
    )

    def analyse():
        model = FirstLevelModel(tr, 0.5, "spm", high_pass=1 / 128, mask_img=mask, reports=False)
        model.fit(images, events, confounds)
        return [model.compute_contrast(contrast) for contrast in contrasts]

    with warnings.catch_warnings(action="ignore"):
        tracemalloc.start()
        analyse()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        return best_time(analyse, 1 if name == "brain" else 3), peak


def _measure(*arguments):
    printed = subprocess.check_output([sys.executable, "-m", __name__, *map(str, arguments)])
    return np.array(printed.split()[-2:], float)


def library(job, _):
    """The targets are 1 for the small jobs' time, and for the whole brain 4, and 3 for memory."""
    rows = {}
    for name in ("localizer", "haxby", "brain")[0 if DATA.exists() else 2 :]:
        programs = (partial(_measure, program, name, job.folder) for program in ("ours", "nilearn"))
        ours, peer = in_turn(1 if name == "brain" else 2, *programs)
        rows |= costs(**{f"{name}, ours": ours, f"{name}, nilearn": peer})
    return rows


if __name__ == "__main__":
    print(*_time_and_memory(*sys.argv[1:]))
