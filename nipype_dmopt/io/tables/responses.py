"""Response shapes in a table."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.hrf import Response
from ..files import FilePath
from .table import read_table

_FEWEST_TIMES = 4  # the points that determine a cubic
# Seconds. A round bound, above any response's length in seconds and below it in milliseconds.
_LONGEST_SPAN = 1000.0


def checked_response(
    times: Array, values: Array, path: FilePath, *, must_rise: bool = True
) -> Response:
    """The curves through `values` (times × curves), if a response could be like that."""
    is_too_small = len(times) < _FEWEST_TIMES or not values.size
    if is_too_small or not (np.diff(times) > 0).all():
        raise InputError(
            f"{path} needs at least {_FEWEST_TIMES} increasing times and one column of responses."
        )
    span = np.ptp(times)
    if span > _LONGEST_SPAN:
        raise InputError(f"{path} spans {span:g} s. Give its times in seconds.")
    if must_rise and not (values.max(axis=0) > 0).all():
        raise InputError(f"{path}: a response never rises above zero. Check its sign.")
    return Response.from_samples(times, values)


def read_response_table(path: FilePath, *, must_rise: bool = True) -> Response:
    """The curves beside a `time` column; or a `response` column alone, as in our shape.tsv."""
    table = read_table(path, "time")
    times = table.complete("time")
    unused = ("", table.find("time"))
    names = [name for name in table.names if name not in unused]
    if "response" in names:
        names = ["response"]
    curves = np.array([table.complete(name) for name in names])
    return checked_response(times, curves.T, path, must_rise=must_rise)
