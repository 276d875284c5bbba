"""Whole processes in turn: ours, nilearn's and the bare inflate. Arguments name sections."""

import os
import shutil
import sys
from cProfile import Profile
from pathlib import Path
from pstats import Stats
from tempfile import TemporaryDirectory

import nibabel as nib
import nilearn
import numpy as np
from isal import igzip

from nipype_dmopt.io.tables.table import write_table
from nipype_dmopt.model.events import convolve
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.steps.simulate import write_events

from .common import DATA, DMOPT, fit, haxby, measure, show
from .shapes import write_subject

TR = 2.0
CONTRASTS = ["a", "b", "c", "d", "diff=a-b"]
PEER = [sys.executable, Path(__file__).with_name("peer.py")]
INFLATE = (
    "import sys; from isal import igzip\nf = igzip.open(sys.argv[1])\nwhile f.read(1 << 22): pass"
)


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

    def peer(self):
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
            ],
            self.folder,
        )


def best(command, folder, repeats=2):
    """The least time and memory of a command that takes --out."""
    figures = []
    for _ in range(repeats):
        figures.append(measure([*command, "--out", folder / "out"]))
        shutil.rmtree(folder / "out")
    return np.min(figures, axis=0)


def pair(figures):
    return "{:.2f} s, {:.0f} MB".format(*figures)


def headline(job, _):
    peer, inflate = job.peer(), measure([sys.executable, "-c", INFLATE, job.bold])
    plain, default = job.ours("--method", "canonical", "--noise-model", "ar1"), job.ours()
    return {
        f"nilearn {nilearn.__version__}": pair(peer),
        "the bare inflate": pair(inflate),
        "canonical, AR(1)": pair(plain),
        "the default": pair(default),
        "nilearn's time over canonical's (3.5 or more)": peer[0] / plain[0],
        "nilearn's time over the default's (2.5 or more)": peer[0] / default[0],
        "our memory over nilearn's (0.25 at most)": max(plain[1], default[1]) / peer[1],
        "the default's time over the inflate's": default[0] / inflate[0],
        "time with the report over without (1.5 at most)": job.ours(report=True)[0] / default[0],
        "with --mem 400MB": pair(job.ours("--mem", "400MB")),
    }


def scaling(job, work):
    thin, long = Job(work / "thin", thin=10), Job(work / "long", volumes=3000, thin=10)
    one, ten = (job.ours("--nprocs", 1, runs=runs, repeats=1) for runs in (1, 10))
    serial, parallel = (job.ours("--nprocs", n, runs=4)[0] for n in (1, 2))
    small = thin.ours()[0]
    return {
        "ten times the volumes (12 at most)": long.ours()[0] / small,
        "ten times the voxels (12 at most)": job.ours()[0] / small,
        "ten times the runs: time (12 at most), memory": (ten / one).round(2),
        "four runs: one core over two (1.6 or more)": serial / parallel,
    }


def adaptive(job, _):
    rows = {}
    for runs in (1, 2, 8):
        ours, plain = (
            job.ours("--method", m, "--nprocs", 1, runs=runs, repeats=1)
            for m in ("adaptive", "canonical")
        )
        rows[f"{runs} run(s): over canonical's time and memory (2 at most)"] = (
            f"{(ours / plain).round(2)}; {pair(ours)}"
        )
    return rows


def study_shape(_, work):
    subjects = [
        write_subject(work / "many", seed, [(150, 3.0, canonical(1.0))]) for seed in range(100)
    ]

    def learn(count):
        bold, events = ([each[k][0] for each in subjects[:count]] for k in (0, 1))
        command = [*DMOPT, "learn", "--bold", *bold, "--events", *events, "--nprocs", 1]
        return best([*command, "--no-report"], work, 1)

    return {"100 subjects over 10: time (11 at most), memory": (learn(100) / learn(10)).round(2)}


def delay_map(job, work):
    """Its share of one fit in this process."""
    profile, files = Profile(), ["--mask", job.mask, "--confounds", job.confounds]
    profile.runcall(fit, work / "delay", [job.bold], [job.events], *files, "--contrast", *CONTRASTS)
    spent = {key[2]: value[3] for key, value in Stats(profile).stats.items() if "dmopt" in key[0]}
    own = spent["fit_delays"] + spent["write_delays"]
    return {"what it adds (0.05 at most)": own / (spent["main"] - own)}


def small_job(_, work):
    if not DATA.exists():
        return {"skipped": "there is no test data"}
    bold, events, masks = haxby()
    files = ["--bold", *bold, "--events", *events, "--mask", masks[0], "--contrast", "d=house-face"]
    ours, peer = (
        best([*DMOPT, "fit", *files, "--no-report"], work, 3),
        best([*PEER, *files, "--tr", 2.5], work, 3),
    )
    return {
        "ours": pair(ours),
        "nilearn": pair(peer),
        "our time over nilearn's (2 at most)": ours[0] / peer[0],
    }


def plan(_, work):
    rng, times = np.random.default_rng(0), []
    contrasts = [f"k{i}=c{i}-c{i + 50}" for i in range(50)]
    for volumes in (200, 2000):
        table = write_table(
            work / "design.tsv", {f"c{i}": rng.normal(size=volumes) for i in range(100)}
        )
        times.append(
            min(
                measure([*DMOPT, "plan", "--design", table, "--contrast", *contrasts])[0]
                for _ in range(3)
            )
        )
    return {"2,000 volumes over 200 (2 at most)": times[1] / times[0]}


def start_up(_, work):
    from nipype_dmopt.steps.simulate import write_demo_study

    times = []
    for subjects in (10, 1000):
        root = work / f"bids-{subjects}"
        write_demo_study(root)
        for dataset in (root, root / "derivatives/preproc"):
            for number in range(9, subjects + 1):
                (dataset / f"sub-{number:02}/func").mkdir(parents=True)
                for path in (dataset / "sub-01/func").iterdir():
                    os.link(
                        path,
                        dataset
                        / f"sub-{number:02}/func"
                        / path.name.replace("sub-01", f"sub-{number:02}"),
                    )
        command = [
            *DMOPT,
            "bids",
            root,
            work / "out",
            "participant",
            "--participant-label",
            "07",
            "--dry-run",
        ]
        times.append(min(measure(command)[0] for _ in range(3)))
    return {"one subject of 1,000 over one of 10 (2 at most)": times[1] / times[0]}


def comparison(job, work):
    """Twenty whole-brain subjects of 150 volumes, with their first-level maps."""
    jobs = [Job(work / f"subject-{seed}", 150, seed=seed) for seed in range(20)]
    command = [
        *DMOPT,
        "compare",
        "--bold",
        *(j.bold for j in jobs),
        "--events",
        *(j.events for j in jobs),
    ]
    figures = best([*command, "--mask", job.mask, "--conditions", "a", "b", "--no-report"], work, 1)
    return {"20 subjects × 235,000 voxels (4,000 MB at most)": pair(figures)}


SECTIONS = {
    each.__name__: each
    for each in (
        headline,
        scaling,
        adaptive,
        study_shape,
        delay_map,
        small_job,
        plan,
        start_up,
        comparison,
    )
}

if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        whole_brain = Job(Path(folder, "job"))
        for name in sys.argv[1:] or SECTIONS:
            show(name, SECTIONS[name](whole_brain, Path(folder)))
