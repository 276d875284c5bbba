"""Response shapes in files: a user's table, a learned shape, and the shapes held out for a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.design import RunShape
from ...model.hrf import Response, time_grid
from ..documents import read_document, write_document
from ..files import FilePath
from ..tables.table import read_table

_LONGEST = 1000.0  # seconds


@dataclass(frozen=True)
class RunShapes:
    """The shapes to fit a run with. None stands for the canonical HRF."""

    whole: RunShape | None = None
    parcels: Mapping[int, RunShape | None] = field(default_factory=dict)
    parcel_file: str | None = None
    inference: str = "held-out"
    settings: Mapping[str, Any] = field(default_factory=dict)


def read_responses(path: FilePath, must_rise: bool = True) -> Response:
    """The curves of a table with a `time` column, or the shape in a shape.json.

    A table with a `response` column, such as our shape.tsv, gives that column alone.
    """
    whole_trial = False
    if str(path).endswith(".json"):
        content = read_document(path, "shape")
        times, values = np.array(content["times"], float), np.array(content["response"], float)
        whole_trial = content["whole_trial"]
    else:
        table = read_table(path, "time")
        times = table.complete("time")
        names = [name for name in table.names if name not in ("", table.find("time"))]
        values = np.array(
            [table.complete(n) for n in (["response"] if "response" in names else names)]
        ).T
    if len(times) < 4 or not values.size or not (np.diff(times) > 0).all():
        raise InputError(f"{path} needs at least 4 increasing times and one column of responses.")
    if np.ptp(times) > _LONGEST:
        raise InputError(f"{path} spans {np.ptp(times):g} s. Give its times in seconds.")
    if must_rise and not (values.max(axis=0) > 0).all():
        raise InputError(f"{path}: a response never rises above zero. Check its sign.")
    return Response.from_samples(times, values, whole_trial)


def _encode(shape: RunShape | None) -> dict[str, Any] | None:
    if shape is None:
        return None
    first = shape.responses[0]
    times = time_grid(first.start, first.stop)
    return {
        "times": times,
        "responses": [response.curve(times)[:, 0] for response in shape.responses],
        "starts": shape.starts,
        "unit_duration": shape.unit_duration,
        "whole_trial": first.whole_trial,
    }


def _decode(stored: dict[str, Any] | None) -> RunShape | None:
    if stored is None:
        return None
    times = np.array(stored["times"])
    responses = (
        Response.from_samples(times, v, stored["whole_trial"]) for v in stored["responses"]
    )
    return RunShape(tuple(responses), tuple(stored["starts"]), stored.get("unit_duration"))


def encode_run_shapes(shapes: RunShapes) -> dict[str, Any]:
    parcels = {label: _encode(shape) for label, shape in shapes.parcels.items()}
    return vars(shapes) | {"whole": _encode(shapes.whole), "parcels": parcels}


def write_run_shapes(path: Path, shapes: RunShapes) -> Path:
    return write_document(path, "run-shapes", encode_run_shapes(shapes))


def read_run_shapes(path: FilePath) -> RunShapes:
    return decode_run_shapes(read_document(path, "run-shapes"))


def decode_run_shapes(content: Mapping[str, Any]) -> RunShapes:
    return RunShapes(
        _decode(content["whole"]),
        {int(label): _decode(shape) for label, shape in content["parcels"].items()},
        content["parcel_file"],
        content["inference"],
        content["settings"],
    )
