"""What users stored with each format version still opens.

The samples come from two simulated runs whose response was 3 s late, with effects of 8 and 4 %.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from nibabel.affines import from_matvec

from nipype_dmopt.io.stored.estimates import Covariance
from nipype_dmopt.io.stored.groups import GroupAnalysisSummary
from nipype_dmopt.io.stored.records import VERSIONS, plain, read_record
from nipype_dmopt.io.stored.responses import ResponseTest
from nipype_dmopt.io.stored.results import Results
from nipype_dmopt.io.stored.schedules import Schedules
from nipype_dmopt.io.stored.shapes import Shape
from nipype_dmopt.io.stored.summaries import FirstLevelSummary
from nipype_dmopt.io.stored.trials import TrialSummary
from nipype_dmopt.options.first_level import CombineOptions, NoiseOptions
from tests.helpers import ROOT, Study, read_json, statmap, write_image


@pytest.fixture(params=range(1, max(VERSIONS.values()) + 1))
def stored(request):
    return ROOT / f"tests/stored/v{request.param}"


def test_a_learned_shape(stored):
    Study(delay=3.0, seed=1).fit("--shape", stored / "shape.json", method="adaptive")
    assert statmap("out", "a", "effect")[:3].mean() == pytest.approx(4, rel=0.1)


def test_a_design_with_its_contrasts(stored):
    study = Study(delay=3.0, size=2, volumes=60)
    study.events = []
    study.fit("--design", stored / "design.tsv")
    assert statmap("out", "d", "effect")[:3].mean() == pytest.approx(4, rel=0.15)


def test_results_and_sidecars(stored):
    results = Results(stored / "summary.json")
    assert results.values("effect", results.contrasts[0].label).mean() == pytest.approx(2, rel=0.15)
    assert results.contrasts[0].rows == ({"a": 1, "b": -1},)


def assert_holds(whole, part):
    """Every value of `part` is in `whole`, which may have gained fields."""
    if not isinstance(part, dict):
        assert whole == part
        return
    for key in part.keys() - {"format", "format_version", "package_version"}:
        assert_holds(whole[key], part[key])


@pytest.mark.parametrize(
    ("name", "kind"), [("shape.json", Shape), ("summary.json", FirstLevelSummary)]
)
def test_records_open_whole(stored, name, kind):
    assert_holds(plain(read_record(stored / name, kind)), read_json(stored / name))


@pytest.mark.parametrize(
    ("name", "kind"), [("study_shape.json", Shape), ("trials_summary.json", TrialSummary)]
)
def test_a_studys_shape_and_trials_open_whole(name, kind):
    path = ROOT / "tests/stored/v2" / name
    assert_holds(plain(read_record(path, kind)), read_json(path))


def test_a_studys_shape():
    shape = ROOT / "tests/stored/v2/study_shape.json"
    Study(delay=3.0, seed=1).fit("--shape", shape, method="adaptive")
    assert statmap("out", "a", "effect")[:3].mean() == pytest.approx(4, rel=0.1)


def test_each_locations_responses():
    """Three subjects, whose three responding planes were 2 s early, on time and 2 s late."""
    shape = ROOT / "tests/stored/local/shape.json"
    assert_holds(plain(read_record(shape, Shape)), read_json(shape))
    newcomer = Study(delay=np.repeat([-1.0, 1, 3, 0, 0, 0], 20), seed=1, size=2)
    learned_on = from_matvec(3 * np.eye(3), [-9, -6, -6])
    write_image(newcomer.bold[0], newcomer.data[0], 2.0, learned_on)
    newcomer.fit("--shape", shape, method="local")
    assert read_json("out/shape.json")["offset"] == pytest.approx(1, abs=0.2)
    assert statmap("out", "a", "effect")[:3].mean(axis=(1, 2)) == pytest.approx([8] * 3, rel=0.1)


def test_a_runs_covariance():
    """One run, whose first three of six planes respond by 4 and 2 %."""
    stored = read_record(ROOT / "tests/stored/added/covariance.npz", Covariance)
    estimate, responds = stored.estimate.at(), stored.locations % 6 < 3
    t = estimate.effect / np.sqrt(np.diagonal(estimate.covariance, axis1=1, axis2=2))
    assert estimate.effect[responds].mean(axis=0) == pytest.approx([4, 2], rel=0.1)
    assert t[~responds].std() == pytest.approx(1, abs=0.2)


def test_a_test_of_whole_responses():
    """Seven controls, and seven patients whose response in one of two regions is 2 s later."""
    stored = read_record(ROOT / "tests/stored/added/response_test.json", ResponseTest)
    assert stored.cohort.group_names == ["control", "patient"] and stored.found["shape"] == 1
    assert stored.peaks[0].estimates["difference"]["rise_time"].value == pytest.approx(2, abs=0.3)


def test_a_group_analysis():
    """The walk-through's trial, in which patients' responses in one region double."""
    path = ROOT / "tests/stored/added/group_analysis.json"
    stored = read_record(path, GroupAnalysisSummary)
    assert_holds(plain(stored), read_json(path))
    interaction = next(term for term in stored.terms if term.term == "interaction")
    assert stored.cohort.within == ["pre", "post"] and 80 < interaction.survivors < 120


def test_a_schedule():
    """Two runs of 40 faces, 40 houses and 40 tools."""
    path = ROOT / "tests/stored/added/schedule.json"
    stored = read_record(path, Schedules)
    assert_holds(plain(stored), read_json(path))
    assert [np.sum(run.transitions) for run in stored.runs] == [119, 119]


def test_an_edited_file_is_refused_with_the_place(stored, study):
    Path("edited.json").write_text(json.dumps(read_json(stored / "shape.json") | {"width": "wide"}))
    study.refuses("damaged", "width", flags=["--shape", "edited.json"], method="adaptive")


def test_a_manifest_still_marks_old_results_as_ours(stored, study):
    Path("out").mkdir()
    for path in stored.glob("*.nii.gz"):
        shutil.copy(path, "out")
    shutil.copy(stored / "manifest.json", "out/.dmopt-results.json")
    study.fit()
    assert not list(Path("out").glob("contrast-d*"))


def test_a_later_version_is_refused(stored, study):
    Path("later.json").write_text(
        json.dumps(read_json(stored / "shape.json") | {"format_version": VERSIONS["shape"] + 1})
    )
    study.refuses("Upgrade", flags=["--shape", "later.json"], method="adaptive")


def test_results_from_before_the_weight_options_keep_their_meaning():
    options = Results(ROOT / "tests/stored/v2/summary.json").options
    assert options[NoiseOptions].volume_weights == "none"
    assert options[CombineOptions].run_weights == "precision"
