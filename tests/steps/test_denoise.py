"""Noise regressors learned from the data."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.denoise import ACTIVE, on_haxby, shared_noise_runs, widespread_response
from nipype_dmopt import AdaptiveSPM
from nipype_dmopt.steps.simulate import write_events
from tests.helpers import (
    Study,
    assert_same,
    load,
    read_json,
    read_tsv,
    statmap,
    succeed,
    write_bold,
)


def shared(runs, share=1.5):
    study = Study(0)
    for index, run in enumerate(shared_noise_runs(np.random.default_rng(0), runs, share, 5.0)):
        study.bold.append(write_bold(Path(f"{index}.nii").absolute(), run, (1000, 1, 1)))
        study.events.append(write_events(Path(f"{index}.tsv").absolute(), run.conditions))
    return study


@pytest.mark.parametrize(("runs", "method"), [(1, "optimized"), (3, "canonical"), (2, "hybrid")])
def test_shared_noise_is_removed_and_recorded(runs, method):
    study = shared(runs)
    before = study.z(method=method).ravel()
    after = study.z("--denoise", "auto", method=method, report=runs == 3).ravel()
    assert after[:ACTIVE].mean() > 1.2 * before[:ACTIVE].mean()
    assert np.mean(np.abs(after[ACTIVE:]) > 1.96) < 0.085
    columns = read_json("out/contrast-a_stat-z_statmap.json")["settings"]["noise_columns"]
    assert columns and set(columns) <= set(read_tsv("out/run-1/design.tsv"))
    assert runs != 3 or "Kay et al." in Path("out/report.html").read_text()


def test_none_are_chosen_where_no_noise_is_shared():
    study = shared(3, share=0.0)
    assert_same(study.z(), study.z("--denoise", "auto"))
    assert read_json("out/summary.json")["settings"]["noise_columns"] == []


def test_the_interface_and_the_comparison_denoise_too():
    study = shared(2)
    alone = AdaptiveSPM(bold_files=study.bold, events_files=study.events, denoise=4).run().outputs
    assert_same(load(alone.z_maps[0]), study.z("--denoise", 4, method="adaptive"))
    succeed(*study.comparison("--denoise", 4, "--selection", "fixed", "--out", "compared"))
    assert len(read_json("compared/summary.json")["settings"]["noise_columns"]) == 4
    assert statmap("compared/sub-01", "a")[:ACTIVE].mean() > 2


@pytest.mark.slow
def test_haxby_loses_nothing(data):
    assert on_haxby(Path(), "auto") > 0.97 * on_haxby(Path(), 0)


def test_refusals():
    study = Study(volumes=50)
    study.refuses("too short for --denoise auto", flags=["--denoise", "auto"])
    study.refuses("over half", flags=["--denoise", 30])
    study.refuses("needs 160 locations", flags=["--denoise", 20])
    study.refuses("'auto' or a whole number", flags=["--denoise", "yes"], code=2)


@pytest.mark.slow
def test_a_weak_response_in_many_voxels_invents_no_group_effect():
    figures = widespread_response("voxels", ("auto",), subjects=20)
    assert figures["silent %"].max() < 7 and figures.effect.min() > 0.85


def test_regions_get_none_and_are_told_why(study):
    usual = study.z()
    assert "none were chosen" in study.fit("--denoise", "auto")
    assert_same(statmap("out", "a"), usual)
    assert "Leave out --denoise" in study.fit("--denoise", 2)
