"""Whole processes in turn: ours, the peers' and the bare inflate. Arguments name sections."""

import compileall
import os
import shutil
import sys
from cProfile import Profile
from functools import partial
from pathlib import Path
from pstats import Stats
from tempfile import TemporaryDirectory

import nibabel as nib
import nilearn
import numpy as np

import nipype_dmopt
from nipype_dmopt.io.tables.table import write_table
from nipype_dmopt.model.events import Condition
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.steps.simulate import write_demo_study, write_events

from . import neighbours
from .common import DATA, DMOPT, best_time, fit, haxby, measure, show
from .jobs import CONTRASTS, PEER, TR, Job, best, cifti_run, hcp_as_bids, in_turn, inflating, pair
from .library import library
from .shapes import write_subject
from .trials import nilearn_lss


def headline(job, _):
    ours = partial(job.ours, repeats=1)
    peer, inflate, default, denoised, arma, reported, lean = in_turn(
        3,
        partial(job.peer, repeats=1),
        partial(inflating, job.bold, repeats=1),
        ours,
        partial(ours, "--denoise", "auto"),
        partial(ours, "--noise-model", "arma11"),
        partial(ours, report=True),
        partial(ours, "--mem", "400MB"),
    )
    return {
        f"nilearn {nilearn.__version__}": pair(peer),
        "the bare inflate": pair(inflate),
        "the default": pair(default),
        "nilearn's time and memory over the default's (7 and 6)": (peer / default).round(2),
        "the default's time over the inflate's (1.5 at most)": default[0] / inflate[0],
        "over that with ARMA(1,1) (1.1 at most)": default[0] / arma[0],
        "time with --denoise auto over without (1.4 at most)": denoised[0] / default[0],
        "time with the report over without (1.5 at most)": reported[0] / default[0],
        "with --mem 400MB": pair(lean),
    }


def versus(ours, peer):
    return {
        "ours": pair(ours),
        "nilearn": pair(peer),
        "nilearn's time and memory over ours": (peer / ours).round(2),
    }


def race(ours, peer, work):
    return versus(*in_turn(3, partial(best, ours, work, 1), partial(best, peer, work, 1)))


def smoothed(job, _):
    """With our report, and none of nilearn's. The targets are 6 and 6."""
    flags = "--smoothing-fwhm", 6
    ours = partial(job.ours, *flags, report=True, repeats=1)
    return versus(*in_turn(3, ours, partial(job.peer, *flags, repeats=1)))


def cifti(_, work):
    """nilearn's run_glm writes no maps. The target is 5."""
    files = cifti_run(work / "cifti")
    return race([*DMOPT, "fit", *files, "--no-report"], [*PEER, *files], work)


def whole_study(_, work):
    """All of hcp_wm, with each run's maps and the combined ones. The target is 3."""
    if not DATA.exists():
        return {"skipped": "there is no test data"}
    flags, root = hcp_as_bids(work / "wm"), work / "wm"
    commands = (
        [*DMOPT, "bids", root, work / f"wm-{turn}", "participant", "--no-report", *flags]
        for turn in range(3)
    )
    peer = partial(best, [*PEER, "--study", root, "--tr", 0.72, *flags], work, 1)
    return versus(*in_turn(3, lambda: measure(next(commands)), peer))


def single_trials(job, work):
    """nilearn's loop is timed on 2 of the 150 trials."""
    onsets = 2 + 3.9 * np.arange(150) + np.random.default_rng(0).uniform(0, 1, 150)
    events = write_events(
        work / "trials.tsv", [Condition.of(name, onsets[i::4], 1) for i, name in enumerate("abcd")]
    )
    files = [
        "--bold",
        job.bold,
        "--events",
        events,
        "--mask",
        job.mask,
        "--confounds",
        job.confounds,
    ]
    ours = best([*DMOPT, "trials", *files, "--no-report"], work)
    image = nib.load(job.bold)
    image = nib.Nifti1Image(np.asarray(image.dataobj), image.affine, image.header)
    loop = 75 * best_time(
        lambda: nilearn_lss(image, events, job.mask, TR, 2, confounds=job.confounds), 1
    )
    return {
        "150 trials (1,000 MB at most)": pair(ours),
        "over dmopt fit's time (2 at most)": ours[0] / job.ours()[0],
        "nilearn's loop over ours (30 or more)": loop / ours[0],
    }


def scaling(job, work):
    thin, long = Job(work / "thin", thin=10), Job(work / "long", volumes=3000, thin=10)
    small = thin.ours()
    return {
        "ten times the volumes: time and memory (10 at most)": (long.ours() / small).round(2),
        "ten times the voxels: the same": (job.ours() / small).round(2),
    }


def more_runs(job, _):
    one, ten = (job.ours("--nprocs", 1, runs=runs, repeats=1) for runs in (1, 10))
    four = (partial(job.ours, "--nprocs", n, runs=4, repeats=1) for n in (1, 2))
    serial, parallel = in_turn(2, *four)[:, 0]
    return {
        "ten times the runs: time (12 at most), memory": (ten / one).round(2),
        "four runs: one core over two (1.6 or more)": serial / parallel,
    }


def more_subjects(_, work):
    """The BIDS app on the demo's runs."""
    figures = [
        measure(
            [
                *DMOPT,
                "bids",
                demo_of(count, work),
                work / f"out-{count}",
                "participant",
                "--no-report",
            ]
        )
        for count in (20, 200)
    ]
    return {
        "200 subjects over 20: time and memory (10 at most)": np.divide(*figures[::-1]).round(2)
    }


def more_tested_subjects(_, work):
    """`bids group --test` on the demo's runs, each of which has its own mask."""
    figures = []
    for count in (30, 300):
        study, out = demo_of(count, work), work / f"tests-{count}"
        figures.append(measure([*DMOPT, "bids", study, out, "group", "--test", "faces"]))
    return {
        "300 subjects": pair(figures[1]),
        "over 30: time (12 at most), memory": np.divide(*figures[::-1]).round(2),
    }


def large_group(job, work):
    """`dmopt group` on 1,000 whole brains in two groups, which are links to four fits."""
    fits = [Job(work / f"fitted-{seed}", 40, seed=seed) for seed in range(4)]
    for source in fits:
        fit(
            source.folder / "fit",
            [source.bold],
            [source.events],
            "--mask",
            job.mask,
            "--contrast",
            "a",
        )
    folders = [work / "many-fits" / f"sub-{number:04}" for number in range(1000)]
    for number, folder in enumerate(folders):
        shutil.copytree(fits[number % 4].folder / "fit", folder, copy_function=os.link)
    flags = ["--groups", *"xxxyy" * 200, "--correction", "cluster", "--out", work / "group"]
    return {"1,000 subjects (4,000 MB at most)": pair(measure([*DMOPT, "group", *folders, *flags]))}


def adaptive(job, _):
    rows = {}
    for runs in (1, 2, 8):
        ours, plain = (
            job.ours("--method", m, "--nprocs", 1, runs=runs, repeats=1)
            for m in ("adaptive", "canonical")
        )
        rows[f"runs: {runs}; over canonical's time and memory (2 at most)"] = (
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


def _learn_locally(job, others, count, work):
    """The command for `count` subjects: the `job`, and copies of the `others`."""
    jobs = [job, *[others] * (count - 1)]
    return [
        *(*DMOPT, "learn", "--method", "local", "--no-report", "--out", work / f"local-{count}"),
        *("--bold", job.bold, *others.copies(count - 1), "--mask", job.mask),
        *("--events", *(subject.events for subject in jobs)),
        *("--confounds", *(subject.confounds for subject in jobs)),
    ]


def local(job, work):
    """A subject's time is a tenth of learning from ten, and then their own fit."""
    others, shape = Job(work / "others", seed=1), work / "local-10" / "shape.json"
    learn = _learn_locally(job, others, 10, work)
    ten, one_core, fitted, peer = in_turn(
        2,
        partial(measure, learn),
        partial(measure, [*learn, "--nprocs", 1]),
        partial(job.ours, "--method", "local", "--shape", shape, repeats=1),
        partial(job.peer, repeats=1),
    )
    subject = np.array([ten[0] / 10 + fitted[0], max(one_core[1], fitted[1])])
    return {
        "learning from 10": pair(ten),
        "a subject's fit": pair(fitted),
        "a subject in all; the memory is one process's": pair(subject),
        "over nilearn's time and memory (1 and 0.25 at most)": (subject / peer).round(2),
        "a lone run, from its other quarters": pair(job.ours("--method", "local", repeats=1)),
    }


def local_study(job, work):
    others = Job(work / "many-others", seed=1)
    ten, hundred = (np.array(measure(_learn_locally(job, others, n, work))) for n in (10, 100))
    return {
        "100 whole brains (4,000 MB at most)": pair(hundred),
        "over 10: time (11 at most), memory": (hundred / ten).round(2),
    }


def delay_map(job, work):
    """Its share of one fit in this process."""
    profile, files = Profile(), ["--mask", job.mask, "--confounds", job.confounds]
    profile.runcall(fit, work / "delay", [job.bold], [job.events], *files, "--contrast", *CONTRASTS)
    spent = {key[2]: value[3] for key, value in Stats(profile).stats.items() if "dmopt" in key[0]}
    own = spent["fit_delays"] + spent["write_delays"]
    return {"what it adds (0.05 at most)": own / (spent["main"] - own)}


def small_job(_, work):
    """Haxby's 12 runs. The target is 3."""
    if not DATA.exists():
        return {"skipped": "there is no test data"}
    bold, events, masks = haxby()
    files = ["--bold", *bold, "--events", *events, "--mask", masks[0], "--contrast", "d=house-face"]
    return race([*DMOPT, "fit", *files, "--no-report"], [*PEER, *files, "--tr", 2.5], work)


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


def demo_of(subjects, work):
    """The demo's dataset, with its first subject repeated."""
    write_demo_study(root := work / f"bids-{subjects}")
    for dataset in (root, root / "derivatives/preproc"):
        for label in (f"sub-{number:02}" for number in range(9, subjects + 1)):
            (dataset / label / "func").mkdir(parents=True)
            for path in (dataset / "sub-01/func").iterdir():
                os.link(path, dataset / label / "func" / path.name.replace("sub-01", label))
    return root


def start_up(_, work):
    times = []
    for root in (demo_of(subjects, work) for subjects in (10, 1000)):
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
    os.sync()  # or the disk is still busy with the inputs
    inflate = inflating(*(each.bold for each in jobs))[0]
    command += ["--mask", job.mask, "--no-report"]
    figures = best([*command, "--conditions", "a", "b"], work)
    tested = best([*command, "--test", "d=a-b"], work)
    grouped = best([*command, "--test", "d=a-b", "--groups", *"xxxyy" * 4], work)
    return {
        "20 subjects × 235,000 voxels (4,000 MB at most)": pair(figures),
        "over inflating its inputs once (2.5 at most)": figures[0] / inflate,
        "--test in place of --conditions (4,000 MB at most)": pair(tested),
        "the same with --groups": pair(grouped),
        "their times over the first (2 at most)": np.round([tested[0], grouped[0]] / figures[0], 2),
    }


SECTIONS = {
    each.__name__: each
    for each in (
        headline,
        smoothed,
        cifti,
        whole_study,
        library,
        single_trials,
        scaling,
        more_runs,
        more_subjects,
        more_tested_subjects,
        large_group,
        adaptive,
        study_shape,
        local,
        local_study,
        delay_map,
        small_job,
        plan,
        start_up,
        comparison,
        *neighbours.SECTIONS,
    )
}

if __name__ == "__main__":
    compileall.compile_dir(nipype_dmopt.__path__[0], quiet=1)  # as an install does
    with TemporaryDirectory() as folder:
        whole_brain = Job(Path(folder, "job"))
        for name in sys.argv[1:] or SECTIONS:
            show(name, SECTIONS[name](whole_brain, Path(folder)))
