"""What bidspm's models say in their own dialect: SPM's modulators, and loose names of contrasts.

bidspm is the BIDS app for SPM. A *node* is one of a BIDS Stats Model, and not of Nipype.
`session_info` is Nipype's description of a run for SPM. In it a condition is a dict, whose "pmod"
lists its parametric modulators.
"""

import re
from collections.abc import Sequence
from typing import Any

from ...errors import InputError, listing
from .model_node import ModelNode, as_list

MODULATIONS = "ParametricModulations"
_MODULATION_KEYS = {"Name", "Conditions", "Values"}


def _as_pmod(modulation: dict[str, Any], events: Any) -> dict[str, Any]:
    """One of the model's modulators in the form of `session_info`, with its values in `events`.

    "param" has a value for each event, and "poly" is the order of its polynomial.
    """
    column = as_list(modulation["Values"])[-1]
    if column not in events:
        raise InputError(
            f"The model's modulator {modulation['Name']!r} needs {column!r}, and the events have "
            f"only {listing(events)}."
        )
    return {
        "name": modulation["Name"],
        "param": events[column].astype(float).tolist(),
        "poly": modulation.get("PolynomialExpansion", 1),
    }


def add_modulators(node: ModelNode, condition: dict[str, Any], events: Any) -> list[str]:
    """Give a condition of `session_info` its modulators, and return their names.

    `events` is a DataFrame of the condition's rows. As in SPM, each modulator is orthogonal to
    those before it.
    """
    pmods = []
    for modulation in as_list(node.spm_settings.get(MODULATIONS)):
        is_complete = isinstance(modulation, dict) and modulation.keys() >= _MODULATION_KEYS
        if not is_complete:
            raise InputError(
                f"Each of the model's {MODULATIONS} needs Name, Conditions and Values."
            )
        if condition["name"] in as_list(modulation["Conditions"]):
            pmods.append(_as_pmod(modulation, events))
    if pmods:
        condition["pmod"] = pmods
        condition["orth"] = True
    names = []
    for pmod in pmods:
        for power in range(1, int(pmod["poly"]) + 1):
            names.append(f"{condition['name']}x{pmod['name']}^{power}")
    return names


def regressors_named(word: str, names: Sequence[str]) -> list[str]:
    """The regressors that a loose name stands for: the levels of that column, or its modulators.

    This is for a dummy contrast that names no regressor.

    >>> names = ["trials.go", "trials.stop", "trials.goxpmod_gain^1"]
    >>> regressors_named("trials", names), regressors_named("gain", names)
    (['trials.go', 'trials.stop'], ['trials.goxpmod_gain^1'])
    """
    levels = [name for name in names if name.startswith(f"{word}.") and "^" not in name]
    if levels:
        return levels
    modulator_ending = rf"[x_]{re.escape(word)}\^\d$"
    return [name for name in names if re.search(modulator_ending, name)]
