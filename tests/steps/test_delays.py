"""The map of delays, and the warnings that follow from it."""

import numpy as np
import pytest

from benchmarks.common import haxby
from nipype_dmopt.model.hrf import canonical
from tests.helpers import Study, load, read_json, succeed, write_tsv


@pytest.mark.parametrize("delay", [-2.0, 0.0, 0.7, 2.0])
def test_the_map_shows_the_true_delay(delay):
    said = Study(2, delay=delay, size=2).fit(method="optimized")
    delay_map = load("out/stat-delay_statmap.nii.gz")
    assert np.nanmedian(delay_map[:3]) == pytest.approx(delay, abs=0.3)
    assert np.isfinite(delay_map[:3]).mean() > 0.9 > 0.05 > np.isfinite(delay_map[3:]).mean()
    side = "later" if delay > 0 else "earlier"
    assert (f"s {side} than the canonical" in said) == (abs(delay) == 2)


@pytest.mark.parametrize("late", [0, 20, 40])
def test_a_fit_says_what_share_of_its_locations_lose_a_fifth(late):
    """Of the 60 that respond. At 2 s the canonical HRF gives about half, and at 0.5 s all."""
    said = Study(size=3, delay=np.where(np.arange(120) < late, 2.0, 0.5)).fit(method="optimized")
    share = read_json("out/summary.json")["delay"]["share_losing"]
    assert share == pytest.approx(late / 60, abs=0.05)
    assert ("over a fifth" in said and "--method local" in said) == bool(late)


def test_a_shape_that_fits_worse_than_the_canonical_one_is_named():
    times = np.arange(0, 35, 0.2)
    write_tsv("late.tsv", {"time": times, "response": canonical(3.0)(times)[:, 0]})
    assert "worse than the canonical" in Study(size=2).fit("--shape", "late.tsv", method="adaptive")


def test_haxby_is_warned_of_and_the_localizer_is_not(data):
    bold, events, _ = haxby(range(1, 5))
    quick, folder = ["--out", "out", "--no-report", "--nprocs", 1], data / "localizer"
    assert "earlier than" in succeed("fit", "--bold", *bold, "--events", *events, *quick).err
    files = ["--bold", folder / "bold.nii.gz", "--events", folder / "events_av.tsv", "--tr", 2.4]
    assert "than the canonical" not in succeed("fit", *files, *quick).err
