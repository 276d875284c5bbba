"""Response shapes in a table."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.hrf import Response
from ..files import FilePath
from .table import read_table

_LONGEST = 1000.0  # seconds


def checked_response(
    times: Array, values: Array, path: FilePath, *, must_rise: bool = True
) -> Response:
    """The curves through `values` (times × curves), if a response could be like that."""
    if len(times) < 4 or not values.size or not (np.diff(times) > 0).all():
        raise InputError(f"{path} needs at least 4 increasing times and one column of responses.")
    if np.ptp(times) > _LONGEST:
        raise InputError(f"{path} spans {np.ptp(times):g} s. Give its times in seconds.")
    if must_rise and not (values.max(axis=0) > 0).all():
        raise InputError(f"{path}: a response never rises above zero. Check its sign.")
    return Response.from_samples(times, values)


def read_response_table(path: FilePath, *, must_rise: bool = True) -> Response:
    """The curves beside a `time` column; or a `response` column alone, as in our shape.tsv."""
    table = read_table(path, "time")
    times = table.complete("time")
    names = [name for name in table.names if name not in ("", table.find("time"))]
    columns = [table.complete(name) for name in (["response"] if "response" in names else names)]
    return checked_response(times, np.array(columns).T, path, must_rise=must_rise)
