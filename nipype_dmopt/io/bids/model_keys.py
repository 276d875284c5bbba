"""Warnings about a BIDS Stats Model's unknown keys, each with the nearest known key.

An *instruction*, or `step`, is an entry of a node's Transformations. `where` is how a message names
the part of the model that is being checked.
"""

import inspect
import re
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from typing import Any

from .model_node import as_list

_COMMON_KEYS = ("Name", "Input", "Output", "OutputPrefix", "OutputSuffix", "Groupby", "Dense")
_CONVOLVE_KEYS = ("Model", "Derivative", "Dispersion", "FirDelays")
# The keys that hold further parts of a model, each with bsmschema's class for that part.
_PART_CLASSES = {
    "Nodes": "Node",
    "Edges": "Edge",
    "Contrasts": "Contrast",
    "Transformations": "Transformations",
    "Model": "Model",
    "HRF": "HRF",
    "Options": "Options",
    "DummyContrasts": "DummyContrasts",
}


def _normalised(key: str) -> str:
    """A key in the one spelling that `FirDelays` and `fir_delays` share."""
    return key.replace("_", "").lower()


def _unknown_key_note(key: str, known_keys: Collection[str], where: str) -> str:
    spellings = {_normalised(known_key): known_key for known_key in known_keys}
    nearest = get_close_matches(_normalised(key), spellings, n=1, cutoff=0.0)[0]
    ignored = f"{where} has the unknown key {key!r}, which is ignored."
    return f"{ignored} The nearest known one is {spellings[nearest]!r}."


def _where_in(parent: str, key: str, part: Any) -> str:
    """How a message names the `part` that lies under `key` of its `parent`."""
    label = ""
    if isinstance(part, dict) and "Name" in part:
        label = f" {part['Name']!r}"
    if key == "Nodes":
        return f"Model node{label}"
    return f"{parent}: its {key}{label}"


def unknown_keys(
    entry: Any, class_name: str = "BIDSStatsModel", where: str = "The model"
) -> Iterator[str]:
    """Warnings for an `entry` of one of bsmschema's classes, and for all of its parts."""
    from bsmschema import models

    if not isinstance(entry, dict):
        return
    known_keys = getattr(models, class_name).model_fields
    for key, value in entry.items():
        if key not in known_keys:
            yield _unknown_key_note(key, known_keys, where)
        elif key in _PART_CLASSES:
            for part in as_list(value):
                yield from unknown_keys(part, _PART_CLASSES[key], _where_in(where, key, part))


def _camel_case(name: str) -> str:
    """A Python argument's name as a model spells it.

    >>> _camel_case("replace_na")
    'ReplaceNa'
    """
    return re.sub("(?:^|_)(.)", lambda match: match[1].upper(), name)


def pybids_keys(name: str) -> list[str] | None:
    """The keys that one of pybids' instructions takes; None where that is not known."""
    from bids.modeling import transformations

    if name == "Convolve":
        return [*_COMMON_KEYS, *_CONVOLVE_KEYS]
    class_name = name
    if name in ("And", "Or"):
        class_name += "_"
    transformation = getattr(transformations, class_name, None)
    if not transformation:
        return None
    signature = inspect.getfullargspec(transformation._transform)
    if signature.varkw:
        return None
    arguments = signature.args[2:]  # after `self` and the variable
    return [*_COMMON_KEYS, *map(_camel_case, arguments)]


def known_part(
    step: dict[str, Any], known_keys: Collection[str] | None, where: str, notes: list[str]
) -> dict[str, Any]:
    """An instruction without its description and its unknown keys.

    `notes` gets a warning for each unknown key. With `known_keys` of None, no key is unknown.
    """
    step = {key: value for key, value in step.items() if key != "Description"}
    if known_keys is None:
        return step
    allowed = set(map(_normalised, known_keys))
    suggestions = [*known_keys, "Description"]
    step_where = f"{where}: its instruction {step['Name']!r}"
    kept = {}
    for key, value in step.items():
        if _normalised(key) in allowed:
            kept[key] = value
        else:
            notes.append(_unknown_key_note(key, suggestions, step_where))
    return kept
