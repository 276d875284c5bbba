"""Experiments and contrasts as Nipype and SPM describe them: Bunches, session_info and tuples."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...limits import check_limit
from ...model.contrasts import Contrast, parse_contrast
from ...model.events import Condition, modulate
from ...options.first_level import TimingOptions
from ..tables.events import Timing, missed_trials

_MAX_ORDER = 6  # of a polynomial modulator, as in SPM


@contextmanager
def _malformed(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} is malformed ({type(error).__name__}: {error}).") from None


def _fields(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else vars(value)


def _entry(values: Any, index: int) -> Any:
    return values[index] if values is not None and index < len(values) else None


def bunch_to_session(bunch: Any, source: str) -> dict[str, Any]:
    """A `subject_info` Bunch in the form of `session_info`, with its onsets untouched."""
    with _malformed(source):
        info, conditions = _fields(bunch), []
        names = info.get("conditions")
        for index, name in enumerate([] if names is None else names):
            pmod = _fields(_entry(info.get("pmod"), index) or {"name": [], "param": []})
            orders = pmod.get("poly") or [1] * len(pmod["name"])
            conditions.append(
                {
                    "name": name,
                    "onset": info["onsets"][index],
                    "duration": info["durations"][index],
                    "amplitudes": _entry(info.get("amplitudes"), index),
                    "tmod": _entry(info.get("tmod"), index),
                    "pmod": [
                        {"name": n, "param": values, "poly": order}
                        for n, values, order in zip(
                            pmod["name"], pmod["param"], orders, strict=True
                        )
                    ],
                }
            )
        regressors = info.get("regressors")
        regress = [
            {"name": _entry(info.get("regressor_names"), i) or f"UR{i + 1}", "val": values}
            for i, values in enumerate([] if regressors is None else regressors)
        ]
    return {"cond": conditions, "regress": regress}


def read_session(
    session: Mapping[str, Any], source: str, tr: float, options: TimingOptions
) -> Timing:
    """One run of `session_info`. Modulators get SPM's names, such as `goxrt^1`."""
    with _malformed(source):
        cutoff = session.get("hpf")
        if cutoff is not None:
            cutoff = float(cutoff) if 0 < cutoff < np.inf else 0.0
        timing = Timing(source, high_pass=cutoff)
        check_limit("conditions", len(session.get("cond", ())), source)
        for entry in session.get("cond", ()):
            if entry["name"] not in options.ignore_conditions:
                timing.conditions += _conditions(entry, timing, tr, options)
        for index, regressor in enumerate(session.get("regress", ())):
            name = regressor.get("name") or f"UR{index + 1}"
            if name in timing.columns:
                raise InputError(f"{source} has two regressors named {name!r}. Rename one.")
            timing.columns[name] = np.asarray(regressor["val"], float).ravel()
            if regressor.get("interest", not session.get("cond")):
                timing.of_interest.append(name)
    return timing


def _per_event(values: Any, count: int, what: str, where: str, *, may_be_one: bool = True) -> Any:
    values = np.asarray(values, float).ravel()
    if len(values) != count and not (may_be_one and len(values) == 1):
        raise InputError(f"{where} has {len(values)} {what} for {count} onsets.")
    if not np.isfinite(values).all():
        event = np.isfinite(values).argmin() + 1
        raise InputError(f"{where}: number {event} of its {what} is not a finite number.")
    return values


def _conditions(
    entry: Mapping[str, Any], timing: Timing, tr: float, options: TimingOptions
) -> list[Condition]:
    name, count = str(entry["name"]), np.size(entry["onset"])
    where = f"{timing.source}: condition {name!r}"
    check_limit("events", count, where)
    pmods = [{"name": "time", "poly": entry.get("tmod") or 0}, *(entry.get("pmod") or ())]
    if not all(0 <= int(pmod["poly"]) <= _MAX_ORDER for pmod in pmods):
        raise InputError(f"{where}: a modulator's order must be from 0 to {_MAX_ORDER}.")
    terms = {
        f"{name}x{pmod['name']}^{power}": (pmod, power)
        for pmod in pmods
        for power in range(1, int(pmod["poly"]) + 1)
    }
    if np.isnan(np.asarray(entry["onset"], float)).all():  # SPM users mark an empty condition so
        return [Condition.of(each, []) for each in (name, *terms)]
    given = entry.get("amplitudes")
    parent = Condition.of(
        name,
        _per_event(entry["onset"], count, "onsets", where),
        _per_event(entry["duration"], count, "durations", where),
        1.0 if given is None else _per_event(given, count, "amplitudes", where),
    )
    if (parent.durations < 0).any():
        raise InputError(f"{where}: event {parent.durations.argmin() + 1} has a negative duration.")
    if options.time_units == "scans":
        parent = parent.in_seconds(tr)
    pmods[0]["param"], modulators = parent.onsets / 60, {}
    for label, (pmod, power) in terms.items():
        values = np.asarray(pmod["param"], float).ravel()
        _per_event(
            np.where(np.isnan(values), 0, values),
            count,
            f"values of {pmod['name']!r}",
            where,
            may_be_one=False,
        )
        modulators[label] = values**power
    timing.notes += missed_trials(timing.source, modulators)
    orthogonal = options.orthogonalize or bool(entry.get("orth"))
    family = [parent, *modulate(parent, modulators, orthogonalize=orthogonal)]
    if not entry.get("as_spm"):
        return family
    if orthogonal:
        return [replace(each, orthogonal_within=name) for each in family]
    uncentred = zip(family[1:], modulators.values(), strict=True)
    return [parent, *(replace(c, amplitudes=c.amplitudes + np.nanmean(v)) for c, v in uncentred)]


def read_contrast(given: Any, names: Collection[str]) -> Contrast:
    """A contrast from text, or from one of Nipype's T or F tuples."""
    if isinstance(given, str):
        return parse_contrast(given, names)
    with _malformed(f"The contrast {given!r:.200}"):
        name, kind, members, *rest = given
        if kind.upper() == "F" and not rest:
            parts = [read_contrast(member, names) for member in members]
            if len({part.run_weights for part in parts}) != 1:
                raise InputError(f"Contrast {name!r}: its t contrasts need equal session weights.")
            rows = tuple(row for part in parts for row in part.rows)
            return Contrast(str(name), rows, "F", parts[0].run_weights)
        if kind.upper() != "T" or not 1 <= len(rest) <= 2:
            raise ValueError("use (name, 'T', conditions, weights) or (name, 'F', t contrasts)")
        sessions = tuple(map(float, rest[1])) if len(rest) == 2 else None
        return Contrast(str(name), (_row(name, members, rest[0]),), "t", sessions)


def _row(name: str, conditions: Sequence[str], weights: Sequence[float]) -> dict[str, float]:
    if len(conditions) != len(weights):
        raise InputError(
            f"Contrast {name!r} has {len(weights)} weights for {len(conditions)} conditions."
        )
    row = dict.fromkeys(conditions, 0.0)
    for condition, weight in zip(conditions, weights, strict=True):
        row[condition] += float(weight)
    return row
