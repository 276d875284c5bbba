"""AFNI's 3dDeconvolve agrees on t under OLS, and on what each form of timing file means."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.model.events import convolve
from nipype_dmopt.model.hrf import Response, time_grid
from tests.helpers import VOLUMES, Study, call, load, prepare, read_tsv, statmap

# AFNI takes a volume to be sampled at its start, and its drift is polynomial.
AS_AFNI = "--slice-time-ref", 0, "--high-pass", 0, "--noise-model", "ols"


@pytest.mark.parametrize("shared_design", [False, True])
def test_t_under_ols(study, shared_design):
    """AFNI's SPMG1 ends at 25 s and ours at 32 s, so only a shared design agrees to rounding."""
    study.fit(*AS_AFNI, "--contrast", "d=a-b", "--scaling", "none")
    stimuli, design = [], read_tsv("out/run-1/design.tsv")
    for number, condition in enumerate(study.conditions[0], 1):
        name, basis = condition.name, f"SPMG1({condition.durations[0]})"
        np.savetxt(f"{name}.1D", design[name] if shared_design else condition.onsets[None])
        kind = (
            ["-stim_file", number, f"{name}.1D"]
            if shared_design
            else ["-stim_times", number, f"{name}.1D", basis]
        )
        stimuli += [*kind, "-stim_label", number, name]
    model = ["-polort", 0, "-num_stimts", 2, *stimuli, "-gltsym", "SYM: a -b", "-glt_label", 1, "d"]
    call("3dDeconvolve", "-input", study.bold[0], *model, "-tout", "-bucket", "afni.nii")
    theirs = load("afni.nii")[..., 0, -1]
    assert theirs.max() > 4
    assert_allclose(statmap("out", "d", "t"), theirs, atol=1e-3 if shared_design else 0.05)


def afnis_regressors(text, option, basis, *flags):
    """For two runs: runs × volumes × the columns of one stim_times file."""
    Path("a.1D").write_text(text)
    runs = ["-nodata", 2 * VOLUMES, 2, "-concat", f"1D: 0 {VOLUMES}", "-polort", -1, *flags]
    call(
        "3dDeconvolve",
        *runs,
        "-num_stimts",
        1,
        option,
        1,
        "a.1D",
        basis,
        "-x1D",
        "x.xmat.1D",
        "-x1D_stop",
    )
    return np.loadtxt("x.xmat.1D").reshape(2, VOLUMES, -1)


def our_regressors(response, **options):
    Path("b.1D").write_text("15 70 120 170\n35 80 140 175\n")  # so that no run is empty
    inputs = {"bold_files": Study(runs=2).bold, "events_files": [["a.1D", "b.1D"]] * 2}
    runs = prepare(inputs | {"slice_time_ref": 0.0, "contrasts": ["a"], **options})
    columns = np.zeros((2, VOLUMES, len(runs[1].experiment.conditions) - 1))
    for index, experiment in enumerate(run.experiment for run in runs):
        for column, condition in enumerate(c for c in experiment.conditions if c.name != "b"):
            columns[index, :, column] = convolve(condition, response, experiment.frame_times)[:, 0]
    return columns


def assert_proportional(ours, theirs):
    """By one factor for all runs and columns."""
    assert ours.shape == theirs.shape
    assert_allclose(ours / np.abs(ours).max(), theirs / np.abs(theirs).max(), atol=2e-3)


FORMS = {
    "a row a run": ("10 47.5 90 131\n22 61.2 150\n", "-stim_times", {}),
    "unsorted rows of three": ("90 10 47.5\n150 22 61.2\n", "-stim_times", {}),
    "an empty run": ("*\n22 61.2 150 *\n", "-stim_times", {}),
    "negative times": ("-4 30 77 110\n-1 -2.5 40 95\n", "-stim_times", {}),
    "global times in a column": ("10\n90\n190\n222\n305.5\n", "-stim_times", {}),
    "global times in a row": ("10 90 190 222 305.5\n", "-stim_times", {}),
    "amplitudes": ("10*2 47.5*0.5 90*3\n22*1 61.2*4\n", "-stim_times_AM1", {}),
    "modulators": (
        "10*2,7 47.5*0.5,1 90*3,4 140*1,2\n22*6,3 61.2*4,9 120*9,5 160*7,1\n",
        "-stim_times_AM2",
        {"timing_format": "afni-am2"},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_timing_file(form):
    """Both convolve the events with AFNI's GAM, so only their reading of the file can differ."""
    text, option, options = FORMS[form]
    theirs = afnis_regressors(text, option, "GAM", *["-global_times"] * ("global" in form))
    times = time_grid(0, 0.547 * (8.6 + 4 * 8.6**0.5))  # where AFNI ends it
    gam = Response.from_samples(times, times**8.6 * np.exp(-times / 0.547))
    assert_proportional(our_regressors(gam, **options), theirs)


@pytest.mark.parametrize(
    "text", ["10:3 60:12 120:7\n20:1 90:20\n", "10*2:3 60*1:12\n20*3:1 90*0.5:20\n"]
)
def test_durations_in_a_timing_file(text):
    theirs, times = afnis_regressors(text, "-stim_times_AM1", "dmBLOCK(0)"), time_grid(0, 25)
    ours = our_regressors(Response.from_samples(times, times**4 * np.exp(-times)))
    assert_proportional(ours, theirs)
