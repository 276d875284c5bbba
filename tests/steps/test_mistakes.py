"""Mistakes that the inputs show, and missing pieces that cost no more than themselves."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nipype.interfaces.base import Bunch
from scipy.io import savemat

from nipype_dmopt.io.tables.confounds import read_confounds
from nipype_dmopt.io.tables.slips import condition_notes
from nipype_dmopt.model.events import Condition
from nipype_dmopt.options.first_level import ConfoundOptions
from nipype_dmopt.simulate.studies import simulate_run
from tests.helpers import (
    SHAPE,
    Study,
    assert_same,
    load,
    prepare,
    read_tsv,
    statmap,
    write_bold,
    write_image,
    write_tsv,
)

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def test_a_clean_study_gets_no_warning():
    assert Study(runs=2, size=2).fit() == ""


def test_repeated_rows_and_zero_durations(study):
    table = read_tsv(study.events[0])
    write_tsv(study.events[0], pd.concat([table, table]))
    assert f"{len(table)} exact repeats of a row of 'a', 'b'" in study.fit()
    write_tsv(study.events[0], table.assign(duration=0.5 * (table.index > 0)))
    assert "zero durations among others" in study.fit()


@pytest.mark.parametrize(
    ("names", "is_slip"),
    [
        (("go", "GO"), True),
        (("go left", "go_left"), True),
        (("1", "1.0"), True),
        (("congruent", "congurent"), True),
        (("CS+", "CS-"), False),
        (("congruent", "incongruent"), False),
        (("cue_A", "cue_B"), False),
        (("level12", "level21"), False),
        (("1-2", "12"), False),
    ],
)
def test_slips_of_a_name(names, is_slip):
    assert bool(condition_notes(dict(zip(names, (20, 1), strict=True)))) == is_slip


def test_session_info_with_nested_lists_of_scans(study):
    image = nib.load(study.bold[0])
    names = [f"v{volume:03}.nii" for volume in range(100)]
    for volume, name in enumerate(names):
        image.slicer[..., volume].to_filename(name)
    conditions = [{"name": "a", "onset": [10, 50], "duration": [2]}]
    session = {"scans": [names[:50], names[50:]], "cond": conditions}
    (run,) = prepare({"session_info": [session], "tr": 2})
    assert run.bold == tuple(names)


def test_bright_first_volumes(study):
    write_image(study.bold[0], study.data[0] * np.append([1.3, 1.12, 1.04], np.ones(97)), 2.0)
    assert "--dummy-scans 3" in study.fit()
    assert "steady" not in study.fit("--dummy-scans", 3)


def test_a_probability_map_as_a_mask(study):
    mask = write_image(Path("p.nii"), np.linspace(0.01, 1, 120).reshape(SHAPE))
    assert "probability map" in study.fit("--mask", mask)


def test_session_info_in_scans(study):
    cond = [{"name": c.name, "onset": c.onsets / 2, "duration": 0.5} for c in study.conditions[0]]
    (run,) = prepare({"session_info": {"scans": study.bold[0], "cond": cond}})
    assert "look like scans" in run.notes[0]


def test_missed_trials_leave_the_slope_and_the_mean(study):
    rng, onsets = np.random.default_rng(0), np.arange(5, 185, 7)
    times = np.where(np.arange(len(onsets)) % 4, rng.uniform(0.4, 1.6, len(onsets)), np.nan)
    heights = 2 + 3 * np.nan_to_num(times - np.nanmean(times))
    truth = [Condition.of("go", onsets, 2, heights)]
    write_bold(
        study.bold[0], simulate_run(rng, truth, 2.0, 100, np.ones((1, 120)), noise=0.1), SHAPE
    )
    write_tsv(study.events[0], {"onset": onsets, "duration": 2, "trial_type": "go", "rt": times})
    assert "7 of 26 trials have no value" in study.fit("--modulators", "rt")
    effects = [statmap("out", label, "effect").mean() for label in ("go", "goXRt")]
    assert effects == pytest.approx([2, 3], rel=0.03)


def test_an_empty_condition_keeps_its_place_for_fsl_and_spm(study):
    for c in study.conditions[0]:
        np.savetxt(f"{c.name}.txt", np.column_stack([c.onsets, c.durations, c.amplitudes]))
    Path("err.txt").touch()
    study.events = ["a.txt", "b.txt", "err.txt"]
    assert "so it is skipped" in study.fit("--contrast", "err", "a", "--export", "spm", "feat")
    assert np.isnan(load("out/spm/con_0001.nii")).all()
    assert_same(load("out/spm/con_0002.nii"), statmap("out", "a", "effect"))
    study.refuses("nothing to test", flags=["--contrast", "err"])


def test_a_nan_onset_is_an_empty_condition():
    info = Bunch(conditions=["a", "b"], onsets=[[10, 90, 150], [np.nan]], durations=[[1], [np.nan]])
    (run,) = prepare({"subject_info": info, "tr": 2.0, "n_volumes": 100})
    assert [c.name for c in run.experiment.conditions] == ["a"]


@pytest.mark.parametrize(
    "names", [("CS+", "CS-"), ("go", "GO"), ("drift_1", "constant"), ("a!", "a?")]
)
def test_awkward_names(names):
    Study(names=names).fit()
    sizes = sorted(load(p)[:3].mean() for p in Path("out").glob("contrast-*effect_statmap.nii.gz"))
    assert sizes == pytest.approx([2, 4], abs=0.4)


def test_shift_jis():
    study = Study(names=["顔", "家屋"])
    study.events[0].write_bytes(study.events[0].read_text().encode("shift_jis"))
    assert "Shift-JIS" in study.fit("--contrast", "d=顔-家屋")


def test_compcor_of_the_combined_mask():
    names = [f"a_comp_cor_{i:02}" for i in range(12)]
    path = write_tsv("c.tsv", pd.DataFrame(np.eye(20, 18), columns=MOTION + names))
    masks = {name: {"Mask": "CSF" if i < 8 else "combined"} for i, name in enumerate(names)}
    Path("c.json").write_text(json.dumps(masks))
    confounds = read_confounds(path, 20, ConfoundOptions(confound_strategy="compcor"))
    assert list(confounds.columns) == MOTION + names[8:] and "only 4 of the 6" in confounds.notes[0]


def test_framewise_displacement_from_each_packages_motion():
    motion, options = np.zeros((20, 6)), ConfoundOptions(fd_threshold=0.5)
    motion[5:, 0], motion[9:, 3], motion[14:, 4] = 0.6, 0.011, 0.009  # 0.6, 0.55 and 0.45 mm
    np.savetxt("rp_x.txt", motion)
    np.savetxt("x.par", np.roll(motion, 3, axis=1))
    np.savetxt("x.1D", np.hstack([np.degrees(motion[:, 3:]), motion[:, :3]]))
    savemat("x.mat", {"R": motion})
    for path in ("rp_x.txt", "x.par", "x.1D", "x.mat"):
        assert np.flatnonzero(read_confounds(path, 20, options).censored).tolist() == [5, 9]


def test_spms_multiple_regressors():
    values = np.random.default_rng(0).normal(size=(20, 2))
    savemat("r.mat", {"R": values, "names": np.array(["pulse", "breath"], object)})
    assert_same(
        read_confounds("r.mat", 20, ConfoundOptions()).columns["breath"], values[:, 1], 1e-12
    )
