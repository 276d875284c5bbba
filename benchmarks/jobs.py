"""The data of the speed benchmarks, and the commands that are timed on them."""

import os
import shutil
import sys
from pathlib import Path

import nibabel as nib
import nilearn
import numpy as np
from isal import igzip

from nipype_dmopt.io.images.surfaces import read_mesh
from nipype_dmopt.io.tables.table import write_table
from nipype_dmopt.model.events import convolve
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.simulate import write_events

from .common import DMOPT, measure
from .studies import TASKS

TR = 2.0
CONTRASTS = ["a", "b", "c", "d", "diff=a-b"]
PEER = [sys.executable, Path(__file__).with_name("peer.py")]
INFLATE = """
import sys
from isal import igzip
for path in sys.argv[1:]:
    file = igzip.open(path)
    while file.read(1 << 22):
        pass
"""


def mni_mask():
    """nilearn's 2 mm MNI mask, which ships with it."""
    from nilearn.datasets import load_mni152_brain_mask

    return load_mni152_brain_mask(resolution=2)


class Job:
    """A gzipped float32 run with noise outside the brain too, 4 conditions and 24 confounds."""

    def __init__(self, folder, volumes=300, thin=1, seed=0):
        """`thin` keeps every so many slices."""
        folder.mkdir()
        self.folder, rng = folder, np.random.default_rng(seed)
        mask = mni_mask().slicer[:, :, thin // 2 :: thin]
        self.bold, self.mask = folder / "bold.nii.gz", folder / "mask.nii.gz"
        nib.save(mask, self.mask)
        conditions = event_design(rng, volumes * TR, "abcd")
        self.events = write_events(folder / "events.tsv", conditions)
        self.confounds = write_table(
            folder / "confounds.tsv", {f"c{i}": rng.normal(size=volumes) for i in range(24)}
        )
        inside = np.asarray(mask.dataobj).ravel("F") > 0
        active = np.flatnonzero(inside)[: inside.sum() // 20]
        course = convolve(conditions[0], canonical(1.5), (np.arange(volumes) + 0.5) * TR)[:, 0]
        header = nib.Nifti1Image(
            np.broadcast_to(np.float32(0), (*mask.shape, volumes)), mask.affine
        ).header
        header.set_xyzt_units("mm", "sec")
        header["pixdim"][4], header["vox_offset"] = TR, 352
        baseline, noise = np.where(inside, 1000, 50).astype(np.float32), 0
        with igzip.open(self.bold, "wb", compresslevel=1) as file:
            header.write_to(file)
            for signal in course:
                noise = 0.3 * noise + 8 * rng.standard_normal(len(inside), np.float32)
                volume = baseline + noise
                volume[active] += 40 * signal
                file.write(volume.data)

    def copies(self, count):
        paths = [self.folder / f"copy-{i}.nii.gz" for i in range(count)]
        for path in paths:
            if not path.exists():
                os.link(self.bold, path)
        return paths

    def ours(self, *flags, runs=1, report=False, repeats=2):
        command = [
            *DMOPT,
            "fit",
            "--bold",
            *self.copies(runs),
            "--events",
            *[self.events] * runs,
            "--mask",
            self.mask,
        ]
        command += [
            "--confounds",
            *[self.confounds] * runs,
            "--contrast",
            *CONTRASTS,
            *flags,
            *["--no-report"] * (not report),
        ]
        return best(command, self.folder, repeats)

    def peer(self, *flags, repeats=2):
        return best(
            [
                *PEER,
                "--bold",
                self.bold,
                "--events",
                self.events,
                "--confounds",
                self.confounds,
                "--mask",
                self.mask,
                "--tr",
                TR,
                "--contrast",
                *CONTRASTS,
                *flags,
            ],
            self.folder,
            repeats,
        )


def best(command, folder, repeats=2):
    """The least time and memory of a command that takes --out."""
    figures = []
    for _ in range(repeats):
        figures.append(measure([*command, "--out", folder / "out"]))
        shutil.rmtree(folder / "out")
    return np.min(figures, axis=0)


def in_turn(rounds, *measures):
    """The least time and memory of each. They take turns, since a machine's speed drifts."""
    return np.min([[measurement() for measurement in measures] for _ in range(rounds)], axis=0)


def costs(**jobs):
    """A row for each job, from its seconds and megabytes."""
    return {
        name: {"seconds": seconds, "MB": megabytes} for name, (seconds, megabytes) in jobs.items()
    }


def inflating(*paths, repeats=2):
    return min(measure([sys.executable, "-c", INFLATE, *paths]) for _ in range(repeats))


def cifti_run(folder, volumes=1200, tr=0.72):
    """91,282 grayordinates, uncompressed. Returns the flags that describe the run."""
    folder.mkdir()
    rng, axis = np.random.default_rng(0), nib.cifti2.BrainModelAxis
    models = axis.from_surface(np.arange(29_696), 32_492, "CortexLeft") + axis.from_surface(
        np.arange(29_716), 32_492, "CortexRight"
    )
    voxels = np.argwhere(np.ones((32, 32, 32)))[:31_870] + 30
    models += axis(
        "thalamus_left", voxel=voxels, affine=np.diag([2.0, 2, 2, 1]), volume_shape=(91, 109, 91)
    )
    conditions = event_design(rng, volumes * tr, "abcd")
    sizes = np.outer([4, 0, 0, 0], np.arange(len(models)) < 4000)
    data = simulate_run(rng, conditions, tr, volumes, sizes).data.astype(np.float32)
    nib.Cifti2Image(data, (nib.cifti2.SeriesAxis(0, tr, volumes), models)).to_filename(
        bold := folder / "bold.dtseries.nii"
    )
    confounds = write_table(
        folder / "confounds.tsv", {f"c{i}": rng.normal(size=volumes) for i in range(24)}
    )
    events = write_events(folder / "events.tsv", conditions)
    return [
        "--bold",
        bold,
        "--events",
        events,
        "--confounds",
        confounds,
        "--tr",
        tr,
        "--contrast",
        *CONTRASTS,
    ]


def midthickness_files(folder, splits=0):
    """nilearn's fsaverage5, left and right. Each of the `splits` cuts every face into four."""
    paths, bundled = [], Path(nilearn.__file__).parent / "datasets/data/fsaverage5"
    for side in ("left", "right"):
        pial, white = (
            read_mesh(bundled / f"{kind}_{side}.gii.gz")[0] for kind in ("pial", "white")
        )
        points, faces = (pial.points + white.points) / 2, pial.faces
        for _ in range(splits):
            sides = np.sort(faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
            edges, middles = np.unique(sides, axis=0, return_inverse=True)
            corners = np.hstack([faces, len(points) + middles.reshape(-1, 3)])
            faces = corners[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(-1, 3)
            points = np.vstack([points, points[edges].mean(axis=1)])
        about = {"AnatomicalStructurePrimary": f"Cortex{side.title()}"}
        arrays = [
            nib.gifti.GiftiDataArray(points.astype("f4"), "pointset", meta=about),
            nib.gifti.GiftiDataArray(faces.astype("i4"), "triangle"),
        ]
        paths.append(folder / f"{side}.surf.gii")
        nib.GiftiImage(darrays=arrays).to_filename(paths[-1])
    return paths


def hcp_as_bids(root):
    """Returns the flags for its contrasts."""
    task = TASKS["hcp_wm"]
    for run in (run for subject_runs in task.folders for run in subject_runs):
        subject = run.parent.name
        (folder := root / subject / "func").mkdir(parents=True, exist_ok=True)
        for name, entity in (
            ("bold.nii.gz", "desc-preproc_"),
            ("mask.nii.gz", "desc-brain_"),
            ("events.tsv", ""),
        ):
            shutil.copy(run / name, folder / f"{subject}_task-wm_{run.name}_{entity}{name}")
    (root / "dataset_description.json").write_text('{"Name": "wm", "BIDSVersion": "1.10.0"}')
    return task.flags
