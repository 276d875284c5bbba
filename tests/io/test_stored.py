"""What users stored with each format version still opens.

The samples come from two simulated runs whose response was 3 s late, with effects of 8 and 4 %.
"""

import json
import shutil
from pathlib import Path

import pytest

from nipype_dmopt.io.documents import FORMAT_VERSION, read_document
from nipype_dmopt.io.stored.results import Results
from tests.helpers import ROOT, Study, read_json, statmap


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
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
    assert results.values("effect", results.contrasts[0]["label"]).mean() == pytest.approx(
        2, rel=0.15
    )
    assert read_document(stored / "contrast-d_stat-effect_statmap.json", "sidecar")["contrast"][
        "rows"
    ] == [{"a": 1, "b": -1}]


def test_a_manifest_still_marks_old_results_as_ours(stored, study):
    Path("out").mkdir()
    for path in stored.glob("*.nii.gz"):
        shutil.copy(path, "out")
    shutil.copy(stored / "manifest.json", "out/.dmopt-results.json")
    study.fit()
    assert not list(Path("out").glob("contrast-d*"))


def test_a_later_version_is_refused(stored, study):
    Path("later.json").write_text(
        json.dumps(read_json(stored / "shape.json") | {"format_version": FORMAT_VERSION + 1})
    )
    study.refuses("Upgrade", flags=["--shape", "later.json"], method="adaptive")
