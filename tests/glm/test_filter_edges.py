"""Finding a temporal filter, in data whose mean power at every frequency is known exactly."""

from dataclasses import astuple

import numpy as np
import pytest
from scipy import fft, linalg

from nipype_dmopt.glm.diagnostics import pass_band
from nipype_dmopt.model.design import DesignMatrix

VOLUMES = 128
ROWS = np.arange(VOLUMES)
# The Hann taper spreads a sixth of a row's power to the rows two away, which is over a thirtieth.
LEAK = 2


def detected_rows(power, tr=1.7, censored=()):
    """The edges that are found, as rows of the cosine transform.

    The locations' signs are orthogonal, so nothing is left to chance in their mean periodogram.
    """
    coefficients = np.sqrt(power)[:, None] * linalg.hadamard(VOLUMES)
    data = fft.idct(coefficients, axis=0, norm="ortho")
    data = data / data.std() * (1 + ROWS % 7) + 30 * ROWS
    kept = ~np.isin(ROWS, censored)
    data[~kept] = 1e4
    design = DesignMatrix(np.ones((VOLUMES, 1)), ("constant",), kept, 0, tr=tr)
    edges = astuple(pass_band(data, design, tr))
    return tuple(edge and round(edge * 2 * VOLUMES * tr) for edge in edges)


def passing(first, last, fall=1e4):
    return np.where((first <= ROWS) & (last >= ROWS), 1, 1 / fall)


@pytest.mark.parametrize(
    ("power", "edges"),
    [
        (passing(0, 41), (None, 41 + LEAK)),
        (passing(0, 108), (None, 108 + LEAK)),
        (passing(37, 127), (37 - LEAK, None)),
        (passing(29, 61), (29 - LEAK, 61 + LEAK)),
        (passing(0, 41, fall=103), (None, 41 + LEAK)),
        (passing(0, 41, fall=97), (None, None)),
        (passing(37, 127, fall=103), (37 - LEAK, None)),
        (passing(37, 127, fall=97), (None, None)),
    ],
)
def test_a_sharp_edge_is_found_where_power_falls_a_hundredfold(power, edges):
    assert detected_rows(power) == edges


@pytest.mark.parametrize(("fall", "is_filtered"), [(80, False), (108, True)])
def test_a_smooth_fall_must_be_a_hundredfold_within_two_octaves(fall, is_filtered):
    """Octaves end at whole rows, which can make the lowest ones some 5 % further apart."""
    octaves = np.log2(np.maximum(ROWS, 4))
    low, high = detected_rows(fall ** (-octaves / 2))
    assert low is None
    assert (high is not None) == is_filtered


@pytest.mark.parametrize(("fall", "is_filtered"), [(85, False), (115, True)])
def test_a_smooth_rise_is_judged_between_the_top_octave_and_the_lowest_quarter(fall, is_filtered):
    """At this TR the drift ends at row 5. The middle rows of the two stretches are 18 and 96."""
    exponent = np.log(fall) / np.log(96 / 18)
    low, high = detected_rows(np.maximum(ROWS, 1) ** exponent)
    assert high is None
    assert (low is not None) == is_filtered


@pytest.mark.parametrize(("tr", "edge"), [(0.34, 43), (0.33, None)])
def test_a_low_pass_above_half_a_hertz_leaves_the_response_alone(tr, edge):
    assert detected_rows(passing(0, 41), tr) == (None, edge)


def test_a_high_pass_that_only_removes_drift_is_no_filter():
    assert detected_rows(passing(5, 127)) == (None, None)


def test_censored_volumes_do_not_fill_the_stop_band():
    assert detected_rows(passing(0, 30, fall=300), censored=(40, 77)) == (None, 30 + LEAK)
