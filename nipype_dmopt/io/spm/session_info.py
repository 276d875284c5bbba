"""Experiments and contrasts as Nipype and SPM describe them: Bunches, session_info and tuples.

Two keys are our own. A regressor's `interest` says whether it gets a contrast by default. A
condition's `as_spm` asks for SPM's handling of its modulators, which are then either orthogonalised
after convolution or left uncentred.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...limits import check_limit
from ...model.contrasts import Contrast, parse_contrast
from ...model.events import Condition, modulate
from ...options.first_level import TimingOptions
from ..tables.events import Timing, missed_trials

_MAX_ORDER = 6  # of a polynomial modulator, as in SPM
_SECONDS_A_MINUTE = 60  # SPM's time modulator counts in minutes

# A condition's modulators by their regressors' names, each as its `pmod` and the power to take.
_Terms = dict[str, tuple[Mapping[str, Any], int]]


@contextmanager
def _refusing_malformed(source: str) -> Iterator[None]:
    """Turn the errors that a wrongly shaped input raises into a refusal that names `source`."""
    try:
        yield
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} is malformed ({type(error).__name__}: {error}).") from None


def _fields(bunch: Any) -> Mapping[str, Any]:
    """The fields of a Bunch, or of a mapping in its place."""
    if isinstance(bunch, Mapping):
        return bunch
    return vars(bunch)


def _optional_entry(values: Any, index: int) -> Any:
    """An entry of a list, or None if the list is missing or too short."""
    if values is None or index >= len(values):
        return None
    return values[index]


def _condition_in_bunch(info: Mapping[str, Any], name: str, index: int) -> dict[str, Any]:
    """One condition of a `subject_info` Bunch, in the form of `session_info`."""
    pmod_bunch = _optional_entry(info.get("pmod"), index)
    pmod = _fields(pmod_bunch or {"name": [], "param": []})
    orders = pmod.get("poly") or [1] * len(pmod["name"])
    condition = {
        "name": name,
        "onset": info["onsets"][index],
        "duration": info["durations"][index],
        "amplitudes": _optional_entry(info.get("amplitudes"), index),
        "tmod": _optional_entry(info.get("tmod"), index),
    }
    condition["pmod"] = [
        {"name": modulator, "param": values, "poly": order}
        for modulator, values, order in zip(pmod["name"], pmod["param"], orders, strict=True)
    ]
    return condition


def bunch_to_session(bunch: Any, source: str) -> dict[str, Any]:
    """A `subject_info` Bunch in the form of `session_info`, with its onsets untouched."""
    conditions = []
    regressors = []
    with _refusing_malformed(source):
        info = _fields(bunch)
        if info.get("conditions") is not None:
            for index, name in enumerate(info["conditions"]):
                conditions.append(_condition_in_bunch(info, name, index))
        if info.get("regressors") is not None:
            for index, values in enumerate(info["regressors"]):
                name = _optional_entry(info.get("regressor_names"), index)
                regressors.append({"name": name or f"UR{index + 1}", "val": values})
    return {"cond": conditions, "regress": regressors}


def _high_pass(session: Mapping[str, Any]) -> float | None:
    """A run's cutoff in seconds, with 0 for no filter and None where it does not say."""
    cutoff = session.get("hpf")
    if cutoff is None:
        return None
    if 0 < cutoff < np.inf:
        return float(cutoff)
    return 0.0


def read_session(
    session: Mapping[str, Any], source: str, tr: float, options: TimingOptions
) -> Timing:
    """The timing of one run of `session_info`. Modulators get SPM's names, such as `goxrt^1`."""
    with _refusing_malformed(source):
        timing = Timing(source, high_pass=_high_pass(session))
        entries = session.get("cond", ())
        check_limit("conditions", len(entries), source)
        for entry in entries:
            if entry["name"] not in options.ignore_conditions:
                timing.conditions += _condition_and_modulators(entry, timing, tr, options)
        for index, regressor in enumerate(session.get("regress", ())):
            name = regressor.get("name") or f"UR{index + 1}"
            if name in timing.columns:
                raise InputError(f"{source} has two regressors named {name!r}. Rename one.")
            timing.columns[name] = np.asarray(regressor["val"], float).ravel()
            # In a run with no conditions, the regressors are all there is to test.
            if regressor.get("interest", not entries):
                timing.of_interest.append(name)
    return timing


def _per_event(
    values: Any, n_events: int, noun: str, where: str, *, may_be_one: bool = True
) -> Array:
    """The values as finite numbers: one an event, or if `may_be_one`, one for all."""
    numbers = np.asarray(values, float).ravel()
    is_one_for_all = may_be_one and len(numbers) == 1
    if len(numbers) != n_events and not is_one_for_all:
        raise InputError(f"{where} has {len(numbers)} {noun} for {n_events} onsets.")
    is_finite = np.isfinite(numbers)
    if not is_finite.all():
        event = is_finite.argmin() + 1
        raise InputError(f"{where}: number {event} of its {noun} is not a finite number.")
    return numbers


def _polynomial_terms(name: str, pmods: Sequence[Mapping[str, Any]], where: str) -> _Terms:
    """A term for each power of each of a condition's modulators, under SPM's name for it."""
    if not all(0 <= int(pmod["poly"]) <= _MAX_ORDER for pmod in pmods):
        raise InputError(f"{where}: a modulator's order must be from 0 to {_MAX_ORDER}.")
    terms = {}
    for pmod in pmods:
        for power in range(1, int(pmod["poly"]) + 1):
            terms[f"{name}x{pmod['name']}^{power}"] = (pmod, power)
    return terms


def _unmodulated_condition(entry: Mapping[str, Any], n_events: int, where: str) -> Condition:
    """A condition's checked events, in the unit of time that they were given in."""
    onsets = _per_event(entry["onset"], n_events, "onsets", where)
    durations = _per_event(entry["duration"], n_events, "durations", where)
    amplitudes: Array | float = 1.0
    if entry.get("amplitudes") is not None:
        amplitudes = _per_event(entry["amplitudes"], n_events, "amplitudes", where)
    condition = Condition.of(str(entry["name"]), onsets, durations, amplitudes)
    if (condition.durations < 0).any():
        event = condition.durations.argmin() + 1
        raise InputError(f"{where}: event {event} has a negative duration.")
    return condition


def _term_values(terms: _Terms, n_events: int, where: str) -> dict[str, Array]:
    """Each term's value at each event, with NaN where an event has none."""
    term_values = {}
    for label, (pmod, power) in terms.items():
        values = np.asarray(pmod["param"], float).ravel()
        without_gaps = np.where(np.isnan(values), 0, values)
        _per_event(without_gaps, n_events, f"values of {pmod['name']!r}", where, may_be_one=False)
        term_values[label] = values**power
    return term_values


def _condition_and_modulators(
    entry: Mapping[str, Any], timing: Timing, tr: float, options: TimingOptions
) -> list[Condition]:
    """The condition in one entry of `cond`, in seconds, and then one for each modulator's term."""
    name = str(entry["name"])
    n_events = np.size(entry["onset"])
    where = f"{timing.source}: condition {name!r}"
    check_limit("events", n_events, where)
    time_pmod = {"name": "time", "poly": entry.get("tmod") or 0}
    other_pmods = entry.get("pmod") or ()
    terms = _polynomial_terms(name, [time_pmod, *other_pmods], where)
    if np.isnan(np.asarray(entry["onset"], float)).all():  # SPM users mark an empty condition so
        return [Condition.of(label, []) for label in (name, *terms)]

    parent = _unmodulated_condition(entry, n_events, where)
    if options.time_units == "scans":
        parent = parent.in_seconds(tr)
    time_pmod["param"] = parent.onsets / _SECONDS_A_MINUTE  # `terms` holds this same dict
    term_values = _term_values(terms, n_events, where)
    timing.notes += missed_trials(timing.source, term_values)
    is_orthogonal = options.orthogonalize or bool(entry.get("orth"))
    modulators = modulate(parent, term_values, orthogonalize=is_orthogonal)
    family = [parent, *modulators]
    if not entry.get("as_spm"):
        return family
    if is_orthogonal:
        return [replace(condition, orthogonal_within=name) for condition in family]
    # SPM centres a modulator only by orthogonalising it, so the mean goes back in.
    uncentred = []
    for modulator, values in zip(modulators, term_values.values(), strict=True):
        amplitudes = modulator.amplitudes + np.nanmean(values)
        uncentred.append(replace(modulator, amplitudes=amplitudes))
    return [parent, *uncentred]


def read_contrast(description: Any, names: Collection[str]) -> Contrast:
    """A contrast from text, or from one of Nipype's T or F tuples."""
    if isinstance(description, str):
        return parse_contrast(description, names)
    with _refusing_malformed(f"The contrast {description!r:.200}"):
        name, kind, members, *weight_lists = description
        if kind.upper() == "F" and not weight_lists:
            t_contrasts = [read_contrast(member, names) for member in members]
            return _f_contrast(name, t_contrasts)
        if kind.upper() != "T" or len(weight_lists) not in (1, 2):
            raise ValueError("use (name, 'T', conditions, weights) or (name, 'F', t contrasts)")
        run_weights = None
        if len(weight_lists) == 2:
            run_weights = tuple(map(float, weight_lists[1]))
        row = _weights_by_condition(name, members, weight_lists[0])
        return Contrast(str(name), (row,), "t", run_weights)


def _f_contrast(name: str, t_contrasts: Sequence[Contrast]) -> Contrast:
    """The F test of several t contrasts, which must weight the runs alike."""
    distinct_run_weights = {contrast.run_weights for contrast in t_contrasts}
    if len(distinct_run_weights) != 1:
        raise InputError(f"Contrast {name!r}: its t contrasts need equal session weights.")
    rows = tuple(row for contrast in t_contrasts for row in contrast.rows)
    return Contrast(str(name), rows, "F", t_contrasts[0].run_weights)


def _weights_by_condition(
    name: str, conditions: Sequence[str], weights: Sequence[float]
) -> dict[str, float]:
    """A t contrast's row. The weights of a condition that is named twice add up."""
    if len(conditions) != len(weights):
        raise InputError(
            f"Contrast {name!r} has {len(weights)} weights for {len(conditions)} conditions."
        )
    row = dict.fromkeys(conditions, 0.0)
    for condition, weight in zip(conditions, weights, strict=True):
        row[condition] += float(weight)
    return row
