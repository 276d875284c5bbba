"""What bidspm's models say in their own dialect: SPM's modulators, and loose names of contrasts."""

import re
from collections.abc import Sequence
from typing import Any

from ...errors import InputError, listing
from .matlab_transforms import as_list
from .model_node import ModelNode

MODULATIONS = "ParametricModulations"


def add_modulators(node: ModelNode, condition: dict[str, Any], events: Any) -> list[str]:
    """Give a condition of `session_info` its modulators; returns their names.

    `events` is the table of its rows. As in SPM, each is orthogonal to those before it.
    """
    pmods = []
    for each in as_list(node.spm_settings.get(MODULATIONS)):
        if not isinstance(each, dict) or not {"Name", "Conditions", "Values"} <= each.keys():
            raise InputError(
                f"Each of the model's {MODULATIONS} needs Name, Conditions and Values."
            )
        if condition["name"] in as_list(each["Conditions"]):
            if (column := as_list(each["Values"])[-1]) not in events:
                raise InputError(
                    f"The model's modulator {each['Name']!r} needs {column!r}, and the events have "
                    f"only {listing(events)}."
                )
            values = events[column].astype(float).tolist()
            pmods.append(
                {"name": each["Name"], "param": values, "poly": each.get("PolynomialExpansion", 1)}
            )
    condition |= {"pmod": pmods, "orth": True} if pmods else {}
    return [
        f"{condition['name']}x{each['name']}^{power}"
        for each in pmods
        for power in range(1, int(each["poly"]) + 1)
    ]


def regressors_named(word: str, names: Sequence[str]) -> list[str]:
    """For a dummy contrast that names no regressor: the levels of that column, or its modulators.

    >>> names = ["trials.go", "trials.stop", "trials.goxpmod_gain^1"]
    >>> regressors_named("trials", names), regressors_named("gain", names)
    (['trials.go', 'trials.stop'], ['trials.goxpmod_gain^1'])
    """
    levels = [name for name in names if name.startswith(f"{word}.") and "^" not in name]
    return levels or [name for name in names if re.search(rf"[x_]{re.escape(word)}\^\d$", name)]
