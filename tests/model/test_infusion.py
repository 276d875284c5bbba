"""An infusion's ramp and drift."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt import InputError
from nipype_dmopt.model.infusion import infusion_columns, ramp

TIMES = 1.25 + 2.5 * np.arange(13)


def test_a_ramp_without_a_rise_is_a_step():
    assert_allclose(ramp(np.array([3.0, 4.2, 4.21, 9.0]), 4.2, 0.0), [0, 0, 1, 1])


@pytest.mark.parametrize(
    ("options", "count"), [({"order": 0}, 1), ({}, 2), ({"order": 3}, 4)], ids=str
)
def test_the_earliest_ramp_stands_beside_legendres_polynomials(options, count):
    x = np.linspace(-1, 1, 13)
    expected = {
        "infusion": np.interp(TIMES, [7.4, 16.7], [0, 1]),
        "linear_drift": (x + 1) / 2,
        "drift_order_2": (3 * x**2 - 1) / 2,
        "drift_order_3": (5 * x**3 - 3 * x) / 2,
    }
    columns = infusion_columns(TIMES, 6.1, 9.3, (1.3, 24.0), **options)
    assert list(columns) == list(expected)[:count]
    assert_allclose(list(columns.values()), list(expected.values())[:count], atol=1e-12)


@pytest.mark.parametrize("start", [1.3, 31.2])
def test_without_delays_the_ramp_starts_with_the_infusion(start):
    columns = infusion_columns(TIMES, start, 9.3, None)
    assert_allclose(columns["infusion"], np.interp(TIMES, [start, start + 9.3], [0, 1]))


@pytest.mark.parametrize(
    ("delays", "cause"),
    [
        ((3.5, 2.0), "MIN MAX; they are 3.5 2"),
        ((-4.75, 2.0), "between 1.25 and 8 s.* covers 1.25 to 31.25 s"),
        ((2.0, 25.25), "between 8 and 31.25 s.* covers 1.25 to 31.25 s"),
    ],
)
def test_the_response_must_start_strictly_within_the_scan(delays, cause):
    with pytest.raises(InputError, match=cause):
        infusion_columns(TIMES, 6.0, 9.3, delays)
