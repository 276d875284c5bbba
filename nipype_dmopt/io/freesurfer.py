"""FS-FAST's paradigm files: onset, condition number, duration, and perhaps a weight and a name."""

import numpy as np

from ..errors import InputError
from ..limits import check_limit
from ..model.events import Condition

EXTENSIONS = (".par", ".para")


def read_paradigm(rows: list[list[str]], path: str) -> list[Condition]:
    """Condition 0 is the baseline, and is not modelled."""
    check_limit("events", len(rows), path)
    events: dict[int, list[list[float]]] = {}
    names: dict[int, set[str]] = {}
    for number, row in enumerate(rows, 1):
        has_weight = len(row) > 3 and row[3].lstrip("-.")[:1].isdigit()
        try:
            values = [float(row[0]), float(row[2]), float(row[3]) if has_weight else 1.0]
            if not np.isfinite(values).all() or values[1] < 0:
                raise ValueError
            code = int(row[1])
        except (IndexError, ValueError):
            raise InputError(
                f"{path}, row {number}: a FreeSurfer paradigm file needs an onset, a whole "
                "condition number and a duration. For FSL's columns, pass --timing-format fsl."
            ) from None
        if code:
            events.setdefault(code, []).append(values)
            names.setdefault(code, set()).add(" ".join(row[3 + has_weight :]))
    named = {code: min(own) if len(own) == 1 else "" for code, own in names.items()}
    unique = all(named.values()) and len(set(named.values())) == len(named)
    return [
        Condition.of(named[code] if unique else str(code), *np.transpose(events[code]))
        for code in sorted(events)
    ]
