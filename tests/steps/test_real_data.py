"""Quick versions of the comparisons in benchmarks/first_level.py and benchmarks/null.py."""

import pytest

from benchmarks import first_level
from benchmarks.league import LEAGUE, league, ratios
from benchmarks.null import null_shares
from benchmarks.studies import TASKS, single_subject
from tests.helpers import read_json


def test_agreement_with_nilearn(data, tmp_path):
    difference, correlation = first_level.against_nilearn(tmp_path).values()
    assert difference < 1e-4
    assert correlation >= 0.99


def test_agreement_with_film_on_45_volumes(tmp_path):
    assert min(first_level.against_film(tmp_path).values()) >= 0.9


@pytest.mark.slow
def test_gains_on_haxby_and_no_loss_on_the_localizer(data, tmp_path):
    objects, audio = first_level.real_tasks(
        tmp_path, ("optimized", "adaptive", "local"), runs=range(1, 5)
    )
    assert objects["optimized"] > objects["nilearn"]
    assert min(objects["adaptive"], objects["local"]) >= 2 * objects["nilearn"]
    assert min(audio.values()) >= 0.95 * audio["canonical"]
    assert audio["optimized"] >= 0.95 * audio["nilearn"]
    assert (
        "onsets are shifted" in read_json(tmp_path / "haxby-adaptive/summary.json")["warnings"][0]
    )


@pytest.mark.parametrize("name", ["spm_faces_coarse", "nitime_mt"])
@pytest.mark.slow
def test_learning_keeps_the_canonical_z_where_that_hrf_fits(data, name):
    usual, one_shape, local = single_subject(
        TASKS[name], ("canonical", "adaptive", "local"), 1
    ).iloc[0]
    assert one_shape >= 0.95 * usual and local >= 0.97 * usual


@pytest.mark.slow
def test_a_learned_shape_makes_halves_agree_better(data, tmp_path):
    assert first_level.split_half(tmp_path, "adaptive") > first_level.split_half(
        tmp_path, "canonical"
    )


@pytest.mark.parametrize("kind", ["block", "event"])
@pytest.mark.parametrize(
    ("method", "halves"),
    [("optimized", False), ("adaptive", False), ("hybrid", True), ("local", False)],
)
@pytest.mark.slow
def test_false_positives_at_rest(data, tmp_path, method, halves, kind):
    loose, strict, _ = null_shares(tmp_path, method, kind, 8, halves)
    assert 0.02 < loose <= 0.07
    assert strict <= 0.003


@pytest.mark.slow
def test_the_default_keeps_up_with_both_peers_in_a_real_study(data):
    table = ratios(league(["optimized"], {"mice": LEAGUE["mouse_opto_bold"]}))
    assert table.optimized.min() >= 0.9
