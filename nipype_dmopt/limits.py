"""Limits on input, set well above real use so that a corrupt file is refused at once."""

from .errors import InputError

LIMITS = {
    "volumes": 50_000,
    "voxels": 100_000_000,
    "conditions": 1_000,
    "design columns": 5_000,
    "events": 200_000,
    "contrasts": 2_000,
    "rows in a contrast": 1_000,
    "bytes in a table": 100_000_000,
    "rows in a table": 1_000_000,
    "columns in a table": 20_000,
    "cells in a table": 10_000_000,
    "bytes in a JSON or MAT file": 20_000_000,
    "bytes of candidates": 4_000_000_000,
    "levels of nesting": 50,
    "characters in a contrast": 20_000,
}


def check_limit(quantity: str, count: float, source: object) -> None:
    """Refuse `source` if its `count` of a `quantity` in `LIMITS` is over the limit."""
    limit = LIMITS[quantity]
    if count > limit:
        raise InputError(
            f"{source}: {count:,.0f} {quantity} is over the limit of {limit:,}. "
            "Check that this is the right input, or split it."
        )
