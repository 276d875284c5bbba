"""The same jobs by us and by 3dDeconvolve or Workbench, as sections of `speed`."""

import os
import shutil
from functools import partial

import nibabel as nib
import numpy as np

from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.simulate import write_bold, write_events, write_image

from .common import DMOPT, measure
from .jobs import CONTRASTS, TR, best, costs, in_turn, midthickness_files

AS_AFNI = "--method", "canonical", "--noise-model", "ols", "--no-report"


def _versus(command, folder, deconvolve):
    ours, theirs = in_turn(3, partial(best, command, folder, 1), deconvolve)
    return costs(ours=ours, peer=theirs)


def _deconvolve(bold, mask, design, conditions, folder, *flags):
    """On our own design's columns, with all cores, and a t for each condition."""
    names, columns = design.read_text().split("\n")[0].split(), np.loadtxt(design, skiprows=1)
    np.savetxt(folder / "others.1D", columns[:, len(conditions) :])
    command = [
        "3dDeconvolve",
        "-input",
        bold,
        "-mask",
        mask,
        "-jobs",
        os.cpu_count(),
        "-polort",
        -1,
    ]
    command += ["-ortvec", folder / "others.1D", "others", "-num_stimts", len(conditions)]
    for number, name in enumerate(conditions, 1):
        np.savetxt(path := folder / f"{name}.1D", columns[:, names.index(name)])
        command += ["-stim_file", number, path, "-stim_label", number, name]
    command += [*flags, "-tout", "-overwrite", "-x1D", folder / "x", "-bucket", folder / "afni.nii"]
    return measure(command)


def _design_of(command, folder):
    measure([*command, "--out", folder / "for-afni"])
    return folder / "for-afni/run-1/design.tsv"


def afni_whole_brain(job, work):
    """Uncompressed, with 38 columns. The target is 17."""
    (folder := work / "afni-large").mkdir()
    nib.save(nib.load(job.bold), bold := folder / "bold.nii")
    files = "--bold", bold, "--events", job.events, "--mask", job.mask, "--confounds", job.confounds
    command = [*DMOPT, "fit", *files, "--contrast", *CONTRASTS, *AS_AFNI]
    difference = "-gltsym", "SYM: a -b", "-glt_label", 1, "diff"
    design = _design_of(command, folder)
    return _versus(
        command, folder, partial(_deconvolve, bold, job.mask, design, "abcd", folder, *difference)
    )


def small_run(folder):
    """48,000 voxels × 200 volumes, with one condition. Returns the run, its mask and its events."""
    folder.mkdir()
    rng, shape = np.random.default_rng(0), (40, 40, 30)
    conditions = event_design(rng, 200 * TR, "a")
    run = simulate_run(rng, conditions, TR, 200, 3.0 * (np.arange(48_000) < 2000)[None])
    bold, mask = (
        write_bold(folder / "bold.nii", run, shape),
        write_image(folder / "mask.nii", np.ones(shape)),
    )
    return bold, mask, write_events(folder / "events.tsv", conditions)


def afni_small(_, work):
    """The target is 1."""
    bold, mask, events = small_run(folder := work / "afni-small")
    command = [*DMOPT, "fit", "--bold", bold, "--events", events, "--mask", mask, *AS_AFNI]
    deconvolve = partial(_deconvolve, bold, mask, _design_of(command, folder), "a", folder)
    return _versus(command, folder, deconvolve)


def surface_run(folder, volumes):
    """Two hemispheres of 40,962 vertices. Returns the run, its events and the meshes."""
    folder.mkdir()
    rng, axis = np.random.default_rng(0), nib.cifti2.BrainModelAxis.from_surface
    left, right = (axis(np.arange(40_962), 40_962, f"Cortex{side}") for side in ("Left", "Right"))
    data = 1000 + 10 * rng.standard_normal((volumes, 2 * 40_962), np.float32)
    image = nib.Cifti2Image(data, (nib.cifti2.SeriesAxis(0, TR, volumes), left + right))
    image.nifti_header.set_intent("ConnDenseSeries")
    image.to_filename(bold := folder / "bold.dtseries.nii")
    events = write_events(folder / "events.tsv", event_design(rng, volumes * TR, "a"))
    return bold, events, midthickness_files(folder, splits=1)


def workbench(_, work):
    """What 6 mm of smoothing adds to our fit, against Workbench's smoothing. The target is 1."""
    figures = {}
    for volumes in (200, 1200):
        bold, events, meshes = surface_run(folder := work / f"surface-{volumes}", volumes)
        fit = [*DMOPT, "fit", "--bold", bold, "--events", events, *AS_AFNI]
        smoothing = ["wb_command", "-cifti-smoothing", bold, 6, 6, "COLUMN"]
        smoothing += [folder / "wb.dtseries.nii", "-fwhm"]
        smoothing += ["-left-surface", meshes[0], "-right-surface", meshes[1]]
        plain, smoothed, theirs = in_turn(
            3,
            partial(best, fit, folder, 1),
            partial(best, [*fit, "--smoothing-fwhm", 6, "--surface", *meshes], folder, 1),
            partial(measure, smoothing),
        )[:, 0]
        figures[f"{volumes} volumes"] = {"plain": plain, "smoothed": smoothed, "peer": theirs}
    return figures


SECTIONS = [
    section
    for program, program_sections in (
        ("3dDeconvolve", (afni_whole_brain, afni_small)),
        ("wb_command", (workbench,)),
    )
    for section in program_sections
    if shutil.which(program)
]
