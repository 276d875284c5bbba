"""Motion and censoring as other programs write them."""

import gzip
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype.algorithms.confounds import FramewiseDisplacement

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.images.bold import open_bold
from nipype_dmopt.io.tables.censoring import read_outliers
from nipype_dmopt.io.tables.confounds import read_confounds
from nipype_dmopt.io.tables.motion import MOTION
from nipype_dmopt.options.first_level import ConfoundOptions
from tests.datasets import Dataset, z_of
from tests.helpers import Study, assert_same, read_json, statmap, succeed, write_tsv

STEPS = np.random.default_rng(0).normal(size=(100, 6)) * np.repeat([0.02, 0.0004], 3)
STEPS[[20, 55], [0, 4]] = 0.9, 0.02
SPM = np.cumsum(STEPS, axis=0)
HCP = np.hstack([SPM[:, :3], np.degrees(SPM[:, 3:])])
AFNI = HCP[:, [5, 3, 4, 2, 0, 1]]
COUNTED = np.column_stack([np.arange(100), AFNI, np.ones((100, 3)) * [20, 15, 1]])
DIFFERENCED = np.hstack([HCP, np.diff(HCP, axis=0, prepend=HCP[:1])])
WRITTEN = {
    "rp_x.txt": (SPM, ""),
    "x.par": (SPM[:, [3, 4, 5, 0, 1, 2]], ""),
    "x.1D": (AFNI, "# 3dvolreg -base 4 -1Dfile x.1D\n#roll pitch yaw\n"),
    "dfile.r01": (COUNTED[:, :9], ""),
    "fmcpr.mcdat": (COUNTED, ""),
    "Movement_Regressors.txt": (DIFFERENCED, ""),
    "deepprep.txt": (COUNTED[:, [0, 5, 6, 4, 2, 3, 1]], "Frame dL dP dS pitch yaw roll\n"),
    "numpy.txt": (SPM, f"# {' '.join(MOTION)}\n"),
    "plain.txt": (SPM, ""),
    "unnamed_six.txt": (HCP, ""),
    "unnamed_twelve.txt": (DIFFERENCED, ""),
    "unnamed_fsl.txt": (SPM[:, [3, 4, 5, 0, 1, 2]], ""),
}
SCRUBBING = ConfoundOptions(fd_threshold=0.5)


def write(path, values, header=""):
    with open(path, "w") as file:
        file.write(header)
        np.savetxt(file, values, "%.9g")
    return Path(path).absolute()


def censored(folder="out"):
    return read_json(f"{folder}/summary.json")["settings"]["censored_volumes"]


@pytest.mark.parametrize("name", WRITTEN)
def test_every_programs_motion_gives_nipypes_displacement(name):
    peer = FramewiseDisplacement(in_file=write("peer.txt", SPM), parameter_source="SPM").run()
    confounds = read_confounds(write(name, *WRITTEN[name]), 100, SCRUBBING)
    assert_same(confounds.displacement[1:], np.loadtxt(peer.outputs.out_file, skiprows=1))
    assert np.flatnonzero(confounds.censored).tolist() == [20, 55]
    assert_same(confounds.columns["trans_y"], SPM[:, 1])
    assert len(confounds.columns) == (12 if WRITTEN[name][0].shape[1] == 12 else 6)
    assert ("--motion-format" in "".join(confounds.notes)) == name.startswith("unnamed")


def test_a_stated_format_wins_and_old_names_of_columns_still_work():
    stated = ConfoundOptions(fd_threshold=0.5, motion_format="hcp")
    confounds = read_confounds(write("rp_x.txt", HCP), 100, stated)
    assert confounds.censored.sum() == 2 and not confounds.notes
    chosen = ConfoundOptions(confound_columns=("column_2", "column_1?"))
    columns = read_confounds(write("Movement_Regressors.txt", DIFFERENCED), 100, chosen).columns
    assert_same(np.transpose(list(columns.values())), DIFFERENCED[:, [1, 9, 10, 11]])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("censor.1D", 1 - np.isin(np.arange(100), [20, 55])),
        ("row.1D", 1 - np.isin(np.arange(100), [20, 55])[None]),
        ("flags.txt", np.isin(np.arange(100), [20, 55])),
        ("spikes.txt", np.eye(100)[:, [20, 55]]),
        ("art.txt", [20, 55]),
    ],
)
def test_every_form_of_censor_file(name, values):
    path = write(name, values, "# made by hand\n")
    assert np.flatnonzero(read_outliers(path, 100)).tolist() == [20, 55]


def test_neighbours_of_spikes_and_a_table_beside_the_run():
    study = Study()
    write("Movement_Regressors.txt", DIFFERENCED)
    flags = ["--fd-threshold", 0.5, "--censor-before", 1, "--censor-after", 2, "--dummy-scans", 1]
    assert "Movement_Regressors.txt is used" in study.fit(*flags)
    assert censored() == [0, 19, 20, 21, 22, 54, 55, 56, 57]


def test_afnis_files_for_all_runs_and_volumes_that_it_removed():
    study, keep = Study(2), ~np.isin(np.arange(200), [20, 155])
    study.fit("--censor", write("censor.1D", keep), "--confounds", write("x.1D", [*AFNI, *AFNI]))
    assert censored() == [[20], [55]]
    study.bold, study.events = study.bold[:1], study.events[:1]
    whole = study.z("--confounds", write("censor.1D", keep[:100]))
    image = nib.load(study.bold[0])
    cut = image.get_fdata()[..., keep[:100]]
    nib.Nifti1Image(cut, image.affine, image.header).to_filename(study.bold[0])
    assert_same(study.z("--censor", "censor.1D"), whole)


@pytest.mark.parametrize(
    ("inner", "table", "values", "header"),
    [
        ("pipeline_x", "desc-movementParameters_motion.1D", AFNI, ""),
        ("BOLD", "desc-confounds_timeseries.txt", *WRITTEN["deepprep.txt"]),
    ],
    ids=["C-PAC", "DeepPrep"],
)
def test_other_pipelines_folders(inner, table, values, header):
    dataset = Dataset()
    dataset.derived = dataset.raw / "derivatives/other" / inner
    study = dataset.add("sub-1_task-x")
    write(dataset.path(dataset.derived, f"sub-1_task-x_{table}"), values, header)
    assert succeed(*dataset.command("--fd-threshold", 0.5)).err == ""
    expected = study.z("--fd-threshold", 0.5, "--confounds", write("rp_x.txt", SPM))
    assert_same(z_of("sub-1_task-x_space-MNI305"), expected)


def test_halfpipes_removed_volumes_stay_on_the_clock():
    study = Study()
    table = write_tsv("motion.tsv", dict(zip(MOTION, SPM.T, strict=True)))
    image = nib.load(study.bold[0])
    image.slicer[..., 4:].to_filename(study.bold[0])
    expected = study.z("--onset-shift", -8, "--confounds", write("rp_x.txt", SPM[4:]))
    Path("bold1.json").write_text(json.dumps({"DummyScans": 4, "ScanStart": 8.0}))
    assert_same(study.z("--confounds", table), expected)
    assert_same(study.z("--confounds", "rp_x.txt", "--onset-shift", -8), expected)


def test_further_tables_keep_all_columns_and_tedanas_summaries_are_none():
    noise = np.random.default_rng(0).normal(size=(3, 100))
    for desc, name, values in zip(
        ("confounds", "a", "b"), ("rmse_mean", "c", "c"), noise, strict=True
    ):
        write_tsv(f"sub-1_task-x_desc-{desc}_timeseries.tsv", {name: values})
    options = ConfoundOptions(extra_confounds=("a", "b"))
    confounds = read_confounds("sub-1_task-x_desc-confounds_timeseries.tsv", 100, options)
    assert_same(list(confounds.columns.values()), noise[1:])
    assert "tedana" in confounds.notes[0]


def test_a_stray_value_among_xcpds_outliers_is_refused():
    bold = Study().bold[0].rename("sub-1_task-x_desc-denoised_bold.nii.gz")
    write_tsv("sub-1_task-x_outliers.tsv", {"framewise_displacement": [0] * 98 + [1, 0.5]})
    with pytest.raises(InputError, match="row 100.*neither 0 nor 1"):
        open_bold(bold)


@pytest.mark.parametrize("kind", ["High", "Low"])
def test_xcpds_lone_cutoff_is_the_same_filter(kind):
    study, maps = Study(), []
    for key in (f"{kind}-pass cutoff (Hz)", "cutoff (Hz)"):
        filters = {f"{kind}-pass filter": {key: 0.08, "Filter order": 2}}
        Path("bold1.json").write_text(json.dumps({"SoftwareFilters": filters}))
        assert "says that it was filtered" in study.fit()
        maps.append(statmap("out", "a"))
    assert_same(*maps)


def test_xcpds_smoothed_run_has_the_clock_of_the_unsmoothed():
    study = Study()
    study.bold = [study.bold[0].rename("sub-1_task-x_desc-denoisedSmoothed_bold.nii.gz")]
    Path("sub-1_task-x_desc-denoised_bold.json").write_text('{"StartTime": 0.25}')
    study.fit()
    assert read_json("out/summary.json")["settings"]["start_time"] == 0.25


def test_a_bad_checksum_is_found_behind_trailing_bytes():
    study = Study()
    trailing = np.random.default_rng(0).bytes(3_000_000)
    packed = bytearray(gzip.compress(gzip.decompress(study.bold[0].read_bytes()) + trailing, 1))
    packed[-6] ^= 1
    study.bold[0].write_bytes(packed)
    study.refuses("damaged")
