"""XCP-D's and tedana's outputs, runs that were cut, and further tables of confounds."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import signal

from tests.datasets import z_of
from tests.helpers import Study, assert_refused, assert_same, read_tsv, run, succeed, write_tsv

TABLE = "space-fsLR_seg-Tiny_stat-mean_timeseries"


def series_of(study):
    data = study.data[0].reshape(120, -1)[:60].T
    return 100 * (data / data.mean(axis=0) - 1)


def add_table(dataset, name, series, study=None):
    if study:
        shutil.copy(study.events[0], dataset.path(dataset.raw, f"{name}_events.tsv"))
    (dataset.raw / "task-x_bold.json").write_text('{"RepetitionTime": 2}')
    columns = {f"r{k}": column for k, column in enumerate(series.T)}
    return write_tsv(dataset.path(dataset.derived, f"{name}_{TABLE}.tsv"), columns)


def describe(dataset, **keys):
    name = "sub-01_task-x_space-fsLR_den-91k_desc-denoised_bold.json"
    dataset.path(dataset.derived, name).write_text(json.dumps(keys))


def effects(dataset, *flags):
    said = succeed(*dataset.command("--scaling", "none", *flags))
    path = "results/sub-01/sub-01_task-x_space-fsLR_seg-Tiny_contrast-a_statmap.tsv"
    return read_tsv(path)["effect"].to_numpy(), said.err + said.out


def test_cut_rows_go_back_on_their_clock(dataset, study):
    series, cut = series_of(study), np.isin(range(100), [0, 7, 8, 30, 31, 99])
    outliers = dataset.path(dataset.derived, "sub-01_task-x_outliers.tsv")
    write_tsv(outliers, {"framewise_displacement": 1 * cut})
    add_table(dataset, "sub-01_task-x", series + 50 * cut[:, None], study)
    interpolated = effects(dataset)[0]
    add_table(dataset, "sub-01_task-x", series[~cut])
    assert_same(effects(dataset)[0], interpolated)
    assert interpolated.mean() == pytest.approx(4, 0.05)
    add_table(dataset, "sub-01_task-x", series[:90])
    assert_refused(run(*dataset.command("--scaling", "none")), "90 volumes", "100", "94")


def test_cut_volumes_of_an_image_too(study):
    cut = np.arange(100) % 9 == 4
    expected = study.z(
        "--confounds",
        write_tsv("spikes.tsv", {f"spike{k}": v for k, v in enumerate(np.eye(100)[cut])}),
    )
    write_tsv("sub-1_task-x_outliers.tsv", {"framewise_displacement": 1 * cut})
    image = nib.load(study.bold[0])
    study.bold = [Path("sub-1_task-x_desc-denoised_bold.nii.gz").absolute()]
    nib.Nifti1Image(image.get_fdata()[..., ~cut], image.affine, image.header).to_filename(
        study.bold[0]
    )
    assert_same(study.z(), expected, 1e-3)


def test_a_run_shorter_than_its_raw_run(dataset, study):
    shutil.copy(study.bold[0], dataset.path(dataset.raw, "sub-01_task-x_bold.nii.gz"))
    path = add_table(dataset, "sub-01_task-x", series_of(study)[5:], study)
    assert_refused(run(*dataset.command("--scaling", "none")), "95 volumes", "raw run has 100")
    assert_refused(run("fit", "--bold", path, "--events", *study.events, "--out", "o"), "100")
    restored = effects(dataset, "--cut-volumes", "start")[0]
    assert restored.mean() == pytest.approx(4, 0.05)
    assert_same(effects(dataset, "--onset-shift", -10)[0], restored)
    add_table(dataset, "sub-01_task-x", series_of(study)[:95])
    assert effects(dataset, "--cut-volumes", "end")[0].mean() == pytest.approx(4, 0.05)


def test_the_usual_folder_with_its_joined_series_and_other_tables(dataset):
    runs = [Study(seed=seed, folder=f"s{seed}") for seed in range(3)]
    for number, study in enumerate(runs, 1):
        path = add_table(dataset, f"sub-01_task-x_run-{number}", series_of(study), study)
        for stat in ("alff", "reho", "coverage"):
            write_tsv(str(path).replace("mean_timeseries", f"{stat}_bold"), {"r0": [1.0]})
    add_table(dataset, "sub-01_task-x", np.vstack(list(map(series_of, runs))), runs[0])
    region_effects, said = effects(dataset, "--exclude-run", "sub-01_run-3")
    assert "joins the other runs" in said and region_effects.mean() == pytest.approx(4, 0.05)
    assert len(list(Path("results/sub-01").glob("*run-*design.tsv"))) == 2


def test_the_denoised_runs_sidecar_gives_the_start_and_the_filter(dataset):
    study = Study(volumes=200)
    sections = signal.butter(2, [0.01, 0.08], "bandpass", fs=0.5, output="sos")
    add_table(dataset, "sub-01_task-x", signal.sosfiltfilt(sections, series_of(study), 0), study)
    unaware = effects(dataset)[0].mean()
    band = {"Filter order": 2, "High-pass cutoff (Hz)": 0.01, "Low-pass cutoff (Hz)": 0.08}
    describe(dataset, StartTime=1.0, SoftwareFilters={"Bandpass filter": band})
    for method in ("canonical", "optimized", "adaptive"):
        region_effects, said = effects(dataset, "--method", method)
        assert unaware < 3.5 and region_effects.mean() == pytest.approx(4, 0.06)
    assert "the sidecar's StartTime" in said and "from 0.01 to 0.08 Hz" in said


def test_tedanas_denoised_run_is_found(dataset, study):
    dataset.derived = dataset.derived.rename(dataset.derived.with_name("tedana"))
    shutil.copy(study.events[0], dataset.path(dataset.raw, "sub-01_task-x_events.tsv"))
    for desc, source in (("denoised", study), ("optcom", Study(seed=1, folder="other"))):
        shutil.copy(
            source.bold[0], dataset.path(dataset.derived, f"sub-01_task-x_desc-{desc}_bold.nii.gz")
        )
    succeed(*dataset.command())
    assert_same(z_of("sub-01_task-x"), study.z())


def test_echoes_that_were_combined_are_not_called_skipped(dataset):
    dataset.add("sub-01_task-x", space="_space-MNI152NLin2009cAsym")
    for echo in "12":
        dataset.add(f"sub-01_task-x_echo-{echo}", events=False, space="")
    assert "Skipped" not in succeed(*dataset.command("--dry-run")).err


@pytest.mark.parametrize("flags", ["--extra-confounds rejected", "--confound-columns csf ICA_*"])
def test_a_second_table_of_confounds(dataset, flags):
    study, values = dataset.add("sub-01_task-x"), np.random.default_rng(0).normal(size=(2, 100))
    for desc, column in (("confounds", {"csf": values[0]}), ("rejected", {"ICA_3": values[1]})):
        write_tsv(
            dataset.path(dataset.derived, f"sub-01_task-x_desc-{desc}_timeseries.tsv"), column
        )
    assert "--extra-confounds rejected" in succeed(*dataset.command("--dry-run")).err
    assert "not used" not in succeed(*dataset.command(*flags.split())).err
    both = write_tsv("both.tsv", {"csf": values[0], "ICA_3": values[1]})
    assert_same(z_of("sub-01_task-x_space-MNI305"), study.z("--confounds", both))
    assert_refused(run(*dataset.command("--extra-confounds", "other")), "desc-other", "'rejected'")
