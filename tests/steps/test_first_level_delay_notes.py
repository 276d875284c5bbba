"""The delay map and its warnings, from fits of delays whose χ² is laid out by hand."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.glm.fit import NoiseLevels
from nipype_dmopt.io.images.spaces import Grid, MaskedSpace
from nipype_dmopt.io.stored.estimates import EstimateFiles
from nipype_dmopt.io.stored.provenance import Provenance, RunFacts, RunFiles, Settings
from nipype_dmopt.io.stored.results import Results, Writer
from nipype_dmopt.io.stored.summaries import Delay, FirstLevelSummary
from nipype_dmopt.methods.adaptive.delay import DelayFit
from nipype_dmopt.options.adaptive import LearningOptions
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.steps.first_level.delays import write_delays
from nipype_dmopt.steps.first_level.odd_runs import odd_run_notes
from tests.helpers import load, read_json

from .tiny_runs import assert_says

DELAYS = np.arange(-8.0, 9.0)
DOF = 2


def energies_at(delays, n_locations=30, height=700.0):
    """The first locations' χ² are parabolas about these `delays`. The others are silent."""
    energies = np.full((len(DELAYS), n_locations), float(DOF))
    energies[:, : len(delays)] = height - 4 * np.subtract.outer(DELAYS, delays) ** 2
    return energies


def stored_run(delay_fit, number=1, locations=None, bold=None, parcels=None, **facts):
    if locations is None:
        locations = np.arange(delay_fit.energies.shape[1])
    options = OptionsInForce(LearningOptions(parcels=parcels))
    settings = Settings(options, [RunFacts(2.0, 1.0, 128, 90, [], [], **facts)])
    provenance = Provenance(settings=settings, inputs=RunFiles(bold=bold))
    writer = Writer(Path(f"run-{number}"), provenance)
    files = EstimateFiles(writer.folder)
    files.write_noise(locations, NoiseLevels.by_location(np.ones(len(locations)), 80))
    if delay_fit:
        files.write_delays(delay_fit)
    summary = FirstLevelSummary(
        **vars(provenance), contrasts=[], voxels=len(locations), extension=".nii.gz", warnings=[]
    )
    return Results(writer.summary(summary))


def written(*runs, locations=None):
    """The summary of the delays, and the warnings."""
    if locations is None:
        locations = runs[0].estimates.locations()
    masked_space = MaskedSpace(Grid((locations.max() + 2, 1, 1), np.eye(4)), locations)
    return write_delays(Writer(Path("out"), {}), runs, masked_space)


def judged(delays, n_locations=30, **facts):
    return written(stored_run(DelayFit(energies_at(delays, n_locations), DOF), **facts))


def test_the_map_has_the_delays_of_all_runs_together_in_the_locations_that_they_share():
    first = np.array([-0.7, 0.21, 0.9, 0.44, -0.1])
    second = np.array([5.0, -0.3, 0.57, 5.0, 1.1, 0.2, 0.3])
    shared = np.array([1, 2, 4, 5, 6, 7])
    runs = [
        stored_run(None, 1, shared),
        stored_run(DelayFit(energies_at(first, 6), DOF), 2, shared),
        stored_run(DelayFit(energies_at(second, 8), DOF), 3),
    ]
    delay, notes = written(*runs)
    means = [-0.5, 0.39, 1.0, 0.32, 0.1]  # two like parabolas add up to one about their middle
    expected = np.full(9, np.nan)
    expected[shared[:5]] = means
    assert_allclose(load("out/stat-delay_statmap.nii.gz").ravel(), expected, atol=1e-3)
    sidecar = read_json("out/stat-delay_statmap.json")
    assert (sidecar["statistic"], sidecar["units"]) == ("delay", "s")
    assert_says(sidecar["description"], "later than the canonical")
    assert (delay.voxels, delay.median, delay.quartiles) == (5, 0.32, (0.1, 0.39))
    assert_says(delay.good_news, "timing fits", "+0.1 to +0.4 s")
    assert notes == []


def test_without_events_there_is_no_map_and_without_a_response_no_delay():
    assert written(stored_run(None, 1, np.arange(4))) == (None, [])
    assert list(Path("out").iterdir()) == []
    assert judged([]) == (Delay(0, None, None), [])


@pytest.mark.parametrize(("n_locations", "fewest"), [(30, 3), (139, 6), (300, 10)])
def test_a_statement_needs_a_twentieth_of_the_locations_from_three_to_ten(n_locations, fewest):
    assert judged([0.2] * fewest, n_locations)[0].good_news
    assert judged([0.2] * (fewest - 1), n_locations)[0].good_news is None
    assert judged([2.0] * fewest, n_locations)[1]
    assert judged([2.0] * (fewest - 1), n_locations)[1] == []


@pytest.mark.parametrize(
    ("low", "high", "fits"), [(-1.0, 1.0, True), (-1.1, 0.3, False), (-0.3, 1.1, False)]
)
def test_the_timing_fits_if_both_quartiles_are_within_a_second(low, high, fits):
    delay, _ = judged([-3, low, 0, high, 3])
    assert bool(delay.good_news) == fits


@pytest.mark.parametrize(
    ("quartiles", "phrases"),
    [
        ((0.9, 1.5, 2), ["1.5 s later than", "outlasts its event"]),
        ((-0.5, 2.3, 3), ["2.3 s later than", "5 responding", "--method local."]),
        ((-3, -1.8, 0.5), ["1.8 s earlier than", "ends before its event"]),
        ((0.9, 1.45, 2), []),
        ((-0.6, 2.3, 3), []),
        ((-3, -1.8, 0.6), []),
    ],
)
def test_a_median_of_one_and_a_half_seconds_is_named_unless_many_are_off_the_other_way(
    quartiles, phrases
):
    delay, notes = judged([-4, *quartiles, 4])
    assert len(notes) == bool(phrases)
    assert delay.good_news is None
    for note in notes:
        assert_says(note, *phrases, "and the durations (activity")
        assert note.endswith("--method local.")


def test_what_one_late_shape_would_cost_the_locations_on_time_is_stated():
    (note,) = judged([-0.4, 0.0, 0.4, 0.7, *[4.0] * 7])[1]
    share_kept = np.sqrt((700 - 4 * 4**2 - DOF) / 700)  # in the median one of the three
    assert_says(note, "the 3 that are on time", f"{1 - share_kept:.0%} of their effect")


@pytest.mark.parametrize(
    ("n_bad", "n_responding", "share"), [(3, 24, "12%"), (3, 30, None), (2, 8, None)]
)
def test_over_a_tenth_of_the_locations_must_suffer_for_a_warning(n_bad, n_responding, share):
    energies = energies_at([3.0] * n_bad + [0.0] * (n_responding - n_bad))
    gains = 1 - 0.1 * np.abs(DELAYS[None])  # so a delay of 3 s loses 30 %
    delay, loss_notes = written(stored_run(DelayFit(energies, DOF, gains=gains)))
    assert delay.share_losing == pytest.approx(n_bad / n_responding)
    in_use = np.where(np.arange(30) < n_bad, 100, energies[8])
    _, misfit_notes = written(stored_run(DelayFit(energies, DOF, in_use), learned_shape_used=True))
    assert len(loss_notes) == len(misfit_notes) == bool(share)
    assert bool(delay.good_news) != bool(share)
    if share:
        assert_says(loss_notes[0], f"{share} of the 24", "over a fifth", "--method local")
        assert_says(misfit_notes[0], share, "worse than the canonical one", "--parcels.")


def test_a_late_response_that_loses_its_effect_gets_both_warnings():
    gains = 1 - 0.1 * np.abs(DELAYS[None])
    _, (shift_note, loss_note) = written(
        stored_run(DelayFit(energies_at([3.0] * 4), DOF, None, gains))
    )
    assert_says(shift_note, "3.0 s later")
    assert_says(loss_note, "100% of the 4")


@pytest.mark.parametrize(
    "facts", [{"method": "local"}, {"parcels": "parcels.nii"}, {"learned_shape_used": True}]
)
def test_a_late_response_is_no_fault_under_learned_shapes(facts):
    delay, notes = judged([2.0] * 5, **facts)
    assert delay.median == 2
    assert notes == []


@pytest.mark.parametrize(
    ("bold", "name"), [(("in/late.nii", "in/next.nii"), "Run 2 (late.nii):"), (None, "Run 2:")]
)
def test_a_run_that_is_unlike_the_other_is_named_beside_any_other_warning(bold, name):
    on_time = stored_run(DelayFit(energies_at([0.0] * 3), DOF), 1)
    late = stored_run(DelayFit(energies_at([4.0] * 3), DOF), 2, bold=bold)
    _, (shift_note, run_note) = written(on_time, late)
    assert_says(shift_note, "2.0 s later")
    assert_says(run_note, name, "4 s later")


def peaked(delays, strengths=40.0):
    """A run whose χ² is beyond its degrees of freedom at just one delay of each location."""
    is_best = np.equal.outer(DELAYS, delays)
    return DelayFit(DOF + is_best * np.asarray(strengths), DOF)


def odd_notes(*runs, fewest=5):
    total = DelayFit(sum(run.energies for run in runs), DOF * len(runs))
    return odd_run_notes(dict(zip("ABCD", runs, strict=False)), total, fewest)


@pytest.mark.parametrize(
    ("delays", "words"),
    [
        ([0, 3, 3, 3, 3], "3 s later"),
        ([-3, -3, -4, -5, 0], "3 s earlier"),
        ([0, 2, 6, 7, 7], None),  # a quartile is only 2 s away
        ([0, -2, -6, -7, -7], None),
        ([2, 2, 3, 3, 3, 3, 3, 3], "3 s later"),  # and here 2.75 s
        ([0, 3, 3, 7, 7, 8], "5 s later"),
    ],
)
def test_a_run_departs_by_a_median_of_three_seconds_and_over_two_at_both_quartiles(delays, words):
    usual = peaked([0] * len(delays))
    notes = odd_notes(usual, peaked(delays))
    assert len(notes) == bool(words)
    for note in notes:
        assert_says(note, "B:", f"about {words} than", "rest of the data", "run's onsets.")


def test_of_two_runs_the_one_further_from_the_canonical_timing_is_named():
    (note,) = odd_notes(peaked([-1] * 5), peaked([-5] * 5))
    assert_says(note, "B:", "4 s earlier")
    (note,) = odd_notes(peaked([5] * 5), peaked([1] * 5))
    assert_says(note, "A:", "4 s later")


def test_of_more_runs_all_that_depart_from_the_rest_are_named():
    usual = peaked([1] * 5, 90)
    early_note, late_note = odd_notes(usual, peaked([-3] * 5), usual, peaked([7] * 5))
    assert_says(early_note, "B:", "4 s earlier")
    assert_says(late_note, "D:", "6 s later")


@pytest.mark.parametrize(("weakest", "n_notes"), [(25.5, 1), (25.0, 0)])
def test_a_delay_counts_in_enough_locations_that_are_clear_in_both_runs(weakest, n_notes):
    strengths = [40, 40, 40, 40, weakest]
    assert len(odd_notes(peaked([0] * 5, strengths), peaked([4] * 5))) == n_notes
    assert len(odd_notes(peaked([0] * 5), peaked([4] * 5, strengths))) == n_notes


@pytest.mark.parametrize(
    ("usual_strengths", "strength", "is_silent"),
    [(80, 7.5, True), (80, 8, False), ([80] * 4 + [50.5], 0, True), ([80] * 4 + [50], 0, False)],
)
def test_a_run_is_silent_with_under_a_tenth_of_the_others_unmissable_response(
    usual_strengths, strength, is_silent
):
    delays = [0, 1, -2, 0, 3]
    usual = peaked(delays, usual_strengths)
    notes = odd_notes(usual, usual, peaked(delays, strength))
    assert len(notes) == is_silent
    for note in notes:
        assert_says(note, "C lacks the response", "the combined effects", "task was done.")


def test_a_lone_run_is_never_odd():
    assert odd_notes(peaked([7] * 5)) == []
