"""Whole processes in turn: ours, the peers' and the bare inflate. Arguments name sections.

A section gives each job's seconds and megabytes. docs/performance.md shows their ratios.
"""

import compileall
import os
import shutil
from cProfile import Profile
from functools import partial
from pathlib import Path
from pstats import Stats
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np

import nipype_dmopt
from nipype_dmopt.io.tables.table import write_table
from nipype_dmopt.model.events import Condition
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.steps.simulate import write_demo_study, write_events

from . import neighbours
from .common import DMOPT, best_time, fit, haxby, measure
from .jobs import CONTRASTS, PEER, TR, Job, best, cifti_run, costs, hcp_as_bids, in_turn, inflating
from .library import library
from .lowrank import lowrank_solvers
from .optimizer import optimizer_solvers
from .permutations import permutations
from .reports import study_page_of_1000
from .results import run_sections
from .shapes import write_subject
from .trials import nilearn_lss


def headline(job, _):
    """The targets are a seventh of nilearn's time, a sixth of its memory, and 1.5 inflates.

    The report may take 1.5 times the default's time, and --denoise auto 1.4 times.
    """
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
    return costs(
        peer=peer,
        inflate=inflate,
        ours=default,
        denoised=denoised,
        arma=arma,
        reported=reported,
        lean=lean,
    )


def versus(ours, peer):
    return costs(ours=ours, peer=peer)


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
    flags, root = hcp_as_bids(work / "wm"), work / "wm"
    commands = (
        [*DMOPT, "bids", root, work / f"wm-{turn}", "participant", "--no-report", *flags]
        for turn in range(3)
    )
    peer = partial(best, [*PEER, "--study", root, "--tr", 0.72, *flags], work, 1)
    return versus(*in_turn(3, lambda: measure(next(commands)), peer))


def single_trials(job, work):
    """nilearn's loop is timed on 2 of the 150 trials. The targets are 30 times, and 1,000 MB."""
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
    return costs(ours=ours, peer=(loop, np.nan))


def scaling(job, work):
    """Ten times the volumes, or the voxels, may take ten times the time and memory."""
    thin, long = Job(work / "thin", thin=10), Job(work / "long", volumes=3000, thin=10)
    return costs(small=thin.ours(), long=long.ours(), wide=job.ours())


def more_runs(job, _):
    """Ten runs may take 12 times as long as one. Two cores should be 1.6 times as fast."""
    one, ten = (job.ours("--nprocs", 1, runs=runs, repeats=1) for runs in (1, 10))
    four = (partial(job.ours, "--nprocs", n, runs=4, repeats=1) for n in (1, 2))
    serial, parallel = in_turn(2, *four)
    return costs(few=one, many=ten, serial=serial, parallel=parallel)


def more_subjects(_, work):
    """The BIDS app on the demo's runs. 200 subjects may take ten times as long as 20."""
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
    return costs(few=figures[0], many=figures[1])


def more_tested_subjects(_, work):
    """`bids group --test` on the demo's runs, each with its own mask. The target is 12 times."""
    figures = []
    for count in (30, 300):
        study, out = demo_of(count, work), work / f"tests-{count}"
        figures.append(measure([*DMOPT, "bids", study, out, "group", "--test", "faces"]))
    return costs(few=figures[0], many=figures[1])


def large_group(job, work):
    """`dmopt group` on 1,000 whole brains in two groups, as links to four fits, within 4,000 MB."""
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
    return costs(ours=measure([*DMOPT, "group", *folders, *flags]))


def adaptive(job, _):
    """One learned shape may take twice the canonical fit's time and memory."""
    rows = {}
    for runs in (1, 2, 8):
        ours, plain = (
            job.ours("--method", m, "--nprocs", 1, runs=runs, repeats=1)
            for m in ("adaptive", "canonical")
        )
        rows |= costs(**{f"adaptive, {runs}": ours, f"canonical, {runs}": plain})
    return rows


def study_shape(_, work):
    """100 subjects may take 11 times as long as 10."""
    subjects = [
        write_subject(work / "many", seed, [(150, 3.0, canonical(1.0))]) for seed in range(100)
    ]

    def learn(count):
        bold, events = ([subject[k][0] for subject in subjects[:count]] for k in (0, 1))
        command = [*DMOPT, "learn", "--bold", *bold, "--events", *events, "--nprocs", 1]
        return best([*command, "--no-report"], work, 1)

    return costs(few=learn(10), many=learn(100))


def _learn_locally(job, others, count):
    """The command for `count` subjects: the `job`, and copies of the `others`."""
    jobs = [job, *[others] * (count - 1)]
    return [
        *(
            *DMOPT,
            "learn",
            "--method",
            "local",
            "--no-report",
            "--out",
            job.folder / f"local-{count}",
        ),
        *("--bold", job.bold, *others.copies(count - 1), "--mask", job.mask),
        *("--events", *(subject.events for subject in jobs)),
        *("--confounds", *(subject.confounds for subject in jobs)),
    ]


def local(job, work):
    """A subject's time is a tenth of learning from ten, and then their own fit.

    The targets are nilearn's time, and a quarter of its memory in one process.
    """
    others, shape = Job(work / "others", seed=1), job.folder / "local-10" / "shape.json"
    learn = _learn_locally(job, others, 10)
    ten, one_core, fitted, peer = in_turn(
        1,
        partial(measure, learn),
        partial(measure, [*learn, "--nprocs", 1]),
        partial(job.ours, "--method", "local", "--shape", shape, repeats=1),
        partial(job.peer, repeats=1),
    )
    subject = np.array([ten[0] / 10 + fitted[0], max(one_core[1], fitted[1])])
    alone = job.ours("--method", "local", repeats=1)
    return costs(learning=ten, fit=fitted, subject=subject, peer=peer, alone=alone)


def local_study(_, work):
    """100 whole brains of 100 volumes may take 4,000 MB, and 11 times as long as ten."""
    first, others = (Job(work / f"short-{seed}", 100, seed=seed) for seed in (0, 1))
    ten, hundred = (measure(_learn_locally(first, others, count)) for count in (10, 100))
    return costs(few=ten, many=hundred)


def delay_map(job, work):
    """Its share of one fit in this process, which may be 0.05."""
    profile, files = Profile(), ["--mask", job.mask, "--confounds", job.confounds]
    profile.runcall(fit, work / "delay", [job.bold], [job.events], *files, "--contrast", *CONTRASTS)
    spent = {key[2]: value[3] for key, value in Stats(profile).stats.items() if "dmopt" in key[0]}
    on_delays = spent["fit_delays"] + spent["write_delays"]
    return {"share": on_delays / (spent["main"] - on_delays)}


def small_job(_, work):
    """Haxby's 12 runs. The target is 3."""
    bold, events, masks = haxby()
    files = ["--bold", *bold, "--events", *events, "--mask", masks[0], "--contrast", "d=house-face"]
    return race([*DMOPT, "fit", *files, "--no-report"], [*PEER, *files, "--tr", 2.5], work)


def plan(_, work):
    """Seconds for 200 volumes and for 2,000, which may take twice as long."""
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
    return {"few": times[0], "many": times[1]}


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
    """Seconds to check one subject of 10, and of 1,000, which may take twice as long."""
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
    return {"few": times[0], "many": times[1]}


def comparison(job, work):
    """Twenty whole-brain subjects of 150 volumes, with their first-level maps.

    The targets are 4,000 MB, 2.5 inflates, and for --test twice the time of --conditions.
    """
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
    inflate = inflating(*(subject_job.bold for subject_job in jobs))
    command += ["--mask", job.mask, "--no-report"]
    figures = best([*command, "--conditions", "a", "b"], work)
    tested = best([*command, "--test", "d=a-b"], work)
    grouped = best([*command, "--test", "d=a-b", "--groups", *"xxxyy" * 4], work)
    return costs(inflate=inflate, conditions=figures, test=tested, groups=grouped)


SECTIONS = {
    section.__name__: section
    for section in (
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
        permutations,
        optimizer_solvers,
        lowrank_solvers,
        study_page_of_1000,
        *neighbours.SECTIONS,
    )
}

if __name__ == "__main__":
    compileall.compile_dir(nipype_dmopt.__path__[0], quiet=1)  # as an install does
    with TemporaryDirectory() as folder:
        run_sections(__file__, SECTIONS, Job(Path(folder, "job")), Path(folder))
