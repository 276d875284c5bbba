"""Simulated BIDS datasets and surface runs on disk."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np

from nipype_dmopt.model.mesh import Mesh

from .helpers import SHAPE, TR, VOLUMES, Study, load, write_image, write_tsv


class AwkwardStudy(Study):
    """Two runs that differ in their masks, and in their censored and noisy volumes.

    Every voxel has another delay and baseline. `flags` are those that censor the volumes.
    """

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        self.delays = rng.uniform(-0.9, 1.7, SHAPE)
        super().__init__(2, delay=self.delays.ravel(), size=2, folder=folder, unequal_masks=True)
        self.shared = self.masks[0] & self.masks[1]
        self.kept = []
        self.displacements = []
        confounds = []
        for index, censored in enumerate([(1, 31, 32), (58,)]):
            kept = ~np.isin(np.arange(VOLUMES), censored)
            data = self.data[index] * rng.uniform(0.6, 1.4, (*SHAPE, 1))
            noisy = data[..., 11 + index :: 23]
            noisy *= rng.normal(1, 0.02, noisy.shape)
            data[..., ~kept] *= 1.2
            self.data[index] = data
            write_image(self.bold[index], data, TR)
            displacement = np.where(kept, rng.uniform(0, 0.3, VOLUMES), 0.9)
            table = {"framewise_displacement": displacement}
            confounds.append(write_tsv(Path(folder, f"confounds{index + 1}.tsv"), table))
            self.kept.append(kept)
            self.displacements.append(displacement)
        self.flags = ["--confounds", *confounds, "--confound-strategy", "none"]
        self.flags += ["--fd-threshold", 0.5]


class Dataset:
    """A raw dataset with no images, and a derivative."""

    def __init__(self):
        self.raw = Path("bids").absolute()
        self.derived = self.raw / "derivatives/fmriprep"
        for root in (self.raw, self.derived):
            root.mkdir(parents=True)
            (root / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
        self.seed = 0

    def path(self, root, name):
        path = root.joinpath(
            *(part for part in name.split("_")[:2] if part[:4] in ("sub-", "ses-")), "func", name
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def add(self, name, events=None, space="_space-MNI305", **how):
        self.seed += 1
        study = Study(seed=self.seed, folder=f"plain{self.seed}", **how)
        shutil.copy(
            study.bold[0], self.path(self.derived, f"{name}{space}_desc-preproc_bold.nii.gz")
        )
        if events is not False:
            shutil.copy(study.events[0], self.path(self.raw, f"{events or name}_events.tsv"))
        return study

    def command(self, *flags, level="participant", out="results"):
        return [
            "bids",
            self.raw,
            out,
            level,
            "--method",
            "canonical",
            "--no-report",
            "--nprocs",
            1,
            *flags,
        ]


def z_of(prefix, label="a", stat="z", out="results"):
    return load(
        f"{out}/{prefix.split('_')[0]}/{prefix}_contrast-{label}_stat-{stat}_statmap.nii.gz"
    )


def surface_file(data, path):
    """`data` is volumes × vertices."""
    if str(path).endswith(".gii"):
        image = nib.GiftiImage(
            darrays=[nib.gifti.GiftiDataArray(row) for row in data.astype(np.float32)]
        )
    else:
        axis = nib.cifti2.BrainModelAxis.from_surface(
            np.arange(data.shape[1]) * 2, 2 * data.shape[1], "CortexLeft"
        )
        image = nib.Cifti2Image(
            data.astype(np.float32), (nib.cifti2.SeriesAxis(0, 2.0, len(data)), axis)
        )
    image.to_filename(path)
    Path(str(path).split(".")[0] + ".json").write_text(json.dumps({"RepetitionTime": 2.0}))
    return Path(path)


def mesh_file(mesh, path, scale=1):
    parts = {"pointset": np.float32(scale * mesh.points), "triangle": np.int32(mesh.faces)}
    arrays = [nib.gifti.GiftiDataArray(values, intent) for intent, values in parts.items()]
    nib.GiftiImage(darrays=arrays).to_filename(path)
    return path


def flat_mesh(across, up):
    """A sheet with vertices 2 mm apart."""
    number, (x, y) = np.arange(across * up).reshape(across, up), 2.0 * np.indices((across, up))
    corners = [number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:]]
    faces = np.reshape(corners, (4, -1)).T[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    return Mesh(np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]), faces)
