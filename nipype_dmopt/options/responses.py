"""The options of the tests of whole responses."""

from dataclasses import dataclass

from .base import Options, file_option, option


@dataclass(frozen=True)
class ResponseTestOptions(Options):
    """tests of whole responses"""

    test: tuple[str, ...] = option(
        (),
        "test a contrast's whole response across subjects; expressions are those of --contrast",
        str,
        count="+",
        metavar="NAME=a-b",
        common=True,
    )
    groups: tuple[str, ...] = option(
        (),
        "each run's group; --test then asks whether the groups' responses differ",
        str,
        count="+",
        metavar="LABEL",
    )
    covariates: str | None = file_option("a table with a row for each subject, to adjust for")
    covariate_columns: tuple[str, ...] = option(
        (), "the columns of that table to use; by default all", str, count="+", metavar="COLUMN"
    )
    response_shapes: int = option(
        4, "shapes in which a response is estimated and tested", int, within=(2, 8), metavar="N"
    )
