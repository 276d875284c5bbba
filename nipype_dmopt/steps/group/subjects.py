"""Find subjects' results, and check that they can be tested together."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError, counted, listing
from ...io.documents import read_json
from ...io.images.spaces import NamedRegions
from ...io.inheritance import BidsFile
from ...io.stored.results import Results
from ...io.stored.summaries import SUMMARY
from ...options.adaptive import AdaptiveOptions
from ...options.base import flag_of
from ..runs.copies import copy_notes
from .design_checks import require_standard_space

_OTHER_FORMATS = ("dmopt-group", "dmopt-trials")  # of summaries that are not a fit's
# To keep a warning short, it names so many odd values, and so many subjects for each.
_MOST_VALUES = 4
_MOST_SUBJECTS = 3

_CANONICAL_PEAK = 5.0  # seconds
_CANONICAL_WIDTH = 5.2  # seconds
# Subjects' shapes differ enough to warn of if the range between these percentiles, which spares a
# few odd ones, reaches either limit. All are round choices.
_RANGE_PERCENTILES = (5, 95)
_PEAKS_MATTER = 1.5  # seconds
_WIDTHS_MATTER = 1.5  # a ratio


def fitted_results(out: Path, labels: Collection[str]) -> Iterator[Results]:
    """Yield the results of runs and of their combinations, from the BIDS app's folder `out`.

    They are those of the subjects with these `labels`, or of all if there are none.
    """
    for path in sorted(out.glob(f"sub-*/sub-*_{SUMMARY}")):
        label = path.parent.name.removeprefix("sub-")
        if labels and label not in labels:
            continue
        summary = read_json(path, "bytes in a table")
        if summary.get("format") not in _OTHER_FORMATS:
            yield Results(path)


def by_kind(all_results: Iterable[Results]) -> dict[str, list[Results]]:
    """Return subjects' combined results, grouped by their entities other than `sub`."""
    groups = defaultdict(list)
    for results in all_results:
        if results.summary.required_effects is not None:  # a single run's summary has none
            other_entities = re.sub("^sub-[^_]+_", "", results.prefix)
            groups[other_entities].append(results)
    return groups


def entities_of(results: Results) -> dict[str, str]:
    """Return the BIDS entities in the names of some results, as they are written there."""
    return BidsFile.of(Path(f"{results.prefix}bold")).written


def contrast_kinds(fits: Iterable[Results]) -> dict[str, str]:
    """Return the kind, t or F, of each contrast that any of the fits has, by its name."""
    return {entry.name: entry.kind for fit in fits for entry in fit.contrasts}


def has_contrast(fit: Results, name: str) -> bool:
    """Say whether a fit has a contrast of this name."""
    return any(entry.name == name for entry in fit.contrasts)


def require_comparable(results: Results) -> None:
    """Refuse voxels or vertices in a subject's own space. Regions correspond in any space."""
    if not isinstance(results.masked_space.space, NamedRegions):
        require_standard_space(entities_of(results))


def _unlike_shape_warnings(subjects: Sequence[Results]) -> list[str]:
    """Warn where the subjects were fitted under HRFs whose shapes differ.

    Subjects' own shapes are each shrunk by their own noise, which can pass for an effect.
    """
    runs_by_subject = [subject.summary.settings.runs for subject in subjects]
    all_supplied = all(subject.options[AdaptiveOptions].shape for subject in subjects)
    if all_supplied and all(runs[0].method == "local" for runs in runs_by_subject):
        return []  # they differ by the subjects' delays, as they should

    uses_learned = []
    peaks = []
    widths = []
    has_unknown_shape = False
    for runs in runs_by_subject:
        uses_learned.append(any(run.learned_shape_used for run in runs))
        peaks.append(np.mean([run.shape_peak or _CANONICAL_PEAK for run in runs]))
        widths.append(np.mean([run.shape_width or _CANONICAL_WIDTH for run in runs]))
        if any(run.learned_shape_used and not run.shape_peak for run in runs):
            has_unknown_shape = True
    early, late = np.percentile(peaks, _RANGE_PERCENTILES)
    narrow, wide = np.percentile(widths, _RANGE_PERCENTILES)
    are_alike = late - early < _PEAKS_MATTER and wide < _WIDTHS_MATTER * narrow
    may_differ_unseen = has_unknown_shape and not all(uses_learned)
    if are_alike and not may_differ_unseen:
        return []
    return [
        "The subjects were fitted under response shapes that differ: "
        f"{sum(uses_learned)} of {len(uses_learned)} "
        f"use a learned one, and the peaks run from {min(peaks):.1f} to {max(peaks):.1f} s. "
        "A noisier subject stays nearer the canonical HRF, which can pass for a smaller effect. "
        "Learning from the other subjects avoids that: see --learn-from study."
    ]


def _who_has_what(values: Mapping[Results, object]) -> str | None:
    """Say which subjects have which of the `values`, or return None if all have the same."""
    owners: dict[str, dict[str, None]] = defaultdict(dict)  # the inner ones are ordered sets
    for subject, value in values.items():
        owners[str(value)][subject.path.parent.name] = None
    if len(owners) < 2:
        return None
    *odd_values, usual_value = sorted(owners, key=lambda text: len(owners[text]))
    phrases = []
    for odd_value in odd_values[-_MOST_VALUES:]:
        phrases.append(f"{odd_value} for {listing(owners[odd_value], _MOST_SUBJECTS)}")
    n_others = len(owners[usual_value])
    phrases.append(f"{usual_value} for {counted(n_others, 'other')}")
    return "; ".join(phrases)


def check_weights(subjects: Sequence[Results]) -> None:
    """Refuse a t contrast that has the same name but different weights in different subjects."""
    weights_by_name: dict[str, dict[Results, object]] = defaultdict(dict)
    for subject in subjects:
        for contrast in subject.contrasts:
            if contrast.kind == "t":
                sorted_weights = dict(sorted(contrast.rows[0].items()))
                weights_by_name[contrast.name][subject] = sorted_weights
    for name, weights in weights_by_name.items():
        difference = _who_has_what(weights)
        if difference:
            raise InputError(
                f"Contrast {name!r} has different weights in different subjects: {difference}. "
                "Fit them alike."
            )


def _require_one_scaling(subjects: Sequence[Results]) -> None:
    """Refuse effects in different units."""
    scalings = {}
    for subject in subjects:
        scalings[subject] = "percent" if subject.in_percent else "none"
    difference = _who_has_what(scalings)
    if difference:
        raise InputError(
            f"The subjects were fitted with different --scaling: {difference}. Fit them alike."
        )


def _unlike_option_warnings(subjects: Sequence[Results]) -> list[str]:
    """Warn of each option that all subjects should share, and do not."""
    values_by_option: dict[str, dict[Results, object]] = defaultdict(dict)
    for subject in subjects:
        for name, value in subject.summary.settings.shared().items():
            values_by_option[name][subject] = value
    notes = []
    for name, values in values_by_option.items():
        difference = _who_has_what(values)
        if difference:
            notes.append(f"The subjects were fitted with different {flag_of(name)}: {difference}.")
    return notes


def disagreements(subjects: Sequence[Results]) -> list[str]:
    """Return warnings about how the subjects were fitted, and refuse effects in different units."""
    _require_one_scaling(subjects)
    notes = copy_notes(run for subject in subjects for run in subject.summary.runs)
    notes += _unlike_option_warnings(subjects)
    notes += _unlike_shape_warnings(subjects)
    # A fit's own `warning` says that its p values are too small.
    notes += sorted({subject.summary.warning for subject in subjects if subject.summary.warning})
    return notes
