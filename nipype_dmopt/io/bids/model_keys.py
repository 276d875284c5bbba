"""Keys of a Stats Model that mean nothing, each with the nearest one that does."""

import inspect
import re
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from typing import Any

_OF_EVERY_STEP = ("Name", "Input", "Output", "OutputPrefix", "OutputSuffix", "Groupby", "Dense")
_CONVOLVE = ("Model", "Derivative", "Dispersion", "FirDelays")
_PARTS = {
    "Nodes": "Node",
    "Edges": "Edge",
    "Contrasts": "Contrast",
    **{each: each for each in ("Transformations", "Model", "HRF", "Options", "DummyContrasts")},
}


def _plain(key: str) -> str:
    return key.replace("_", "").lower()


def _note(key: str, known: Collection[str], where: str) -> str:
    by_plain = {_plain(each): each for each in known}
    nearest = get_close_matches(_plain(key), by_plain, 1, 0.0)[0]
    ignored = f"{where} has the unknown key {key!r}, which is ignored."
    return f"{ignored} The nearest known one is {by_plain[nearest]!r}."


def unknown_keys(
    entry: Any, kind: str = "BIDSStatsModel", where: str = "The model"
) -> Iterator[str]:
    """Warnings for an `entry` of one of bsmschema's classes, and for all of its parts."""
    from bsmschema import models

    known = getattr(models, kind).model_fields
    for key, value in entry.items() if isinstance(entry, dict) else ():
        if key not in known:
            yield _note(key, known, where)
        elif key in _PARTS:
            for each in value if isinstance(value, list) else [value]:
                named = f" {each['Name']!r}" if isinstance(each, dict) and "Name" in each else ""
                part = f"Model node{named}" if key == "Nodes" else f"{where}: its {key}{named}"
                yield from unknown_keys(each, _PARTS[key], part)


def pybids_keys(name: str) -> list[str] | None:
    """Those that one of pybids' instructions takes; None where that is not known."""
    from bids.modeling import transformations

    if name == "Convolve":
        return [*_OF_EVERY_STEP, *_CONVOLVE]
    if not (kind := getattr(transformations, name + "_" * (name in ("And", "Or")), None)):
        return None
    own = inspect.getfullargspec(kind._transform)
    named = (re.sub("(?:^|_)(.)", lambda letter: letter[1].upper(), each) for each in own.args[2:])
    return None if own.varkw else [*_OF_EVERY_STEP, *named]


def known_part(
    step: dict[str, Any], known: Collection[str] | None, where: str, notes: list[str]
) -> dict[str, Any]:
    """An instruction without its description and its unknown keys."""
    step = {key: value for key, value in step.items() if key != "Description"}
    allowed = step if known is None else set(map(_plain, known))
    unknown = [key for key in step if known is not None and _plain(key) not in allowed]
    every = [*(known or ()), "Description"]
    notes += [_note(key, every, f"{where}: its instruction {step['Name']!r}") for key in unknown]
    return {key: value for key, value in step.items() if key not in unknown}
