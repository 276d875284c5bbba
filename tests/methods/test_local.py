"""Quick versions of benchmarks/local.py, on simulated noise."""

from functools import partial

import numpy as np
import pytest

from benchmarks import local

QUICK = {"noise": local.simulated_noise}


def test_weak_early_and_late_regions_get_their_amplitude():
    gains = local.study_gains(2.0, subjects=10, locations=100, methods=["local"], **QUICK)
    assert list(gains.values()) == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize("truth", [local.a_and_b, local.under_glover])
@pytest.mark.slow
def test_a_cue_and_a_probe_that_respond_alike_do_not_differ(truth):
    methods = ["nilearn-ols", "local"]
    rates = local.cue_and_probe(local.scattered(300), 12, methods=methods, truth=truth, **QUICK)
    assert rates["local"] <= 10 < 15 < rates["nilearn-ols"]


@pytest.mark.slow
def test_patients_who_are_late_in_one_region_do_not_differ_there_or_elsewhere():
    rates = local.late_patients((6, 6), 0.5, 400, ["nilearn-ols", "local"], **QUICK)
    assert max(rates["local, late"], rates["local, alike"]) <= 10
    assert rates["nilearn-ols, late"] > 30


@pytest.mark.slow
def test_events_beside_blocks_with_a_transient_keep_their_effect():
    how = {"subjects": 6, "locations": 40, "methods": ["local", "adaptive"]} | QUICK
    kept = local.first_condition(local.events_and_blocks, local.with_a_transient, **how)
    assert [kept["local"], kept["adaptive"]] == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize("heat", [3, 10])
def test_a_cue_beside_late_heat_is_right_or_the_heat_is_named(heat):
    how = {"subjects": 4, "locations": 40, "methods": ["local"]} | QUICK
    kept = local.first_condition(
        partial(local.cue_and_heat, heat=heat), local.with_late_heat, **how
    )
    if heat == 10:
        assert kept["local"] == pytest.approx(1, abs=0.1) and not kept["said"]
    else:
        assert "'b' responds about 2.5 s later than 'a'" in kept["said"]


def test_one_shape_names_the_late_heat_too():
    how = {"subjects": 2, "locations": 40, "methods": ["adaptive"]} | QUICK
    design = partial(local.cue_and_heat, heat=10)
    assert "s later than 'a'" in local.first_condition(design, local.with_late_heat, **how)["said"]


@pytest.mark.parametrize("method", ["adaptive", "local"])
@pytest.mark.parametrize("lag", [6, 9])
def test_an_event_that_is_not_modelled_is_not_learned(method, lag):
    truth, design = partial(local.with_a_later_event, lag=lag), partial(local.EVENTS, gaps=(10, 18))
    subject = local.Subject(0, np.zeros(60), 10.0, design, truth, **QUICK)
    usual, _, _ = local.alone(subject, "canonical", runs=2)
    learned, _, said = local.alone(subject, method, runs=2)
    assert learned.mean() == pytest.approx(usual.mean(), rel=0.1)
    assert f"follows the trials' by about {lag} s" in said
