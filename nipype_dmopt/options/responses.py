"""The options of the tests of whole responses."""

from dataclasses import dataclass

from .base import Options, option
from .group import CohortFields


@dataclass(frozen=True)
class ResponseTestOptions(CohortFields, Options):
    """tests of whole responses"""

    test: tuple[str, ...] = option(
        (),
        "test a contrast's whole response across subjects, as 'faces' or 'd=faces-houses'; "
        "expressions are those of --contrast",
        str,
        count="+",
        metavar="NAME=a-b",
        common=("compare",),
    )
    response_shapes: int = option(
        4, "shapes in which a response is estimated and tested", int, within=(2, 8), metavar="N"
    )
