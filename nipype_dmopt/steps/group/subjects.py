"""Find subjects' results, and check that they can be tested together."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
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

_MOST_VALUES = 4  # odd ones that a warning names
_OTHER_KINDS = ("dmopt-group", "dmopt-trials")
_USUAL_PEAK, _USUAL_WIDTH = 5.0, 5.2  # seconds, of the canonical HRF
_PEAKS_MATTER, _WIDTHS_MATTER = 1.5, 1.5  # seconds and a ratio


def fitted_results(out: Path, labels: Collection[str]) -> Iterator[Results]:
    """Of runs and of their combinations."""
    for path in sorted(out.glob(f"sub-*/sub-*_{SUMMARY}")):
        wanted = not labels or path.parent.name.removeprefix("sub-") in labels
        if wanted and read_json(path, "bytes in a table").get("format") not in _OTHER_KINDS:
            yield Results(path)


def by_kind(every: Iterable[Results]) -> dict[str, list[Results]]:
    """Subjects' combined results, grouped by their entities other than `sub`."""
    groups = defaultdict(list)
    for results in every:
        if results.summary.required_effects is not None:  # a single run's summary has none
            groups[re.sub("^sub-[^_]+_", "", results.prefix)].append(results)
    return groups


def entities_of(results: Results) -> dict[str, str]:
    return BidsFile.of(Path(f"{results.prefix}bold")).written


def require_comparable(results: Results) -> None:
    """Regions correspond between subjects in any space."""
    if not isinstance(results.masked_space.space, NamedRegions):
        require_standard_space(entities_of(results))


def _unlike_shapes(subjects: Sequence[Results]) -> list[str]:
    """Subjects' own shapes are each shrunk by their own noise, which can pass for an effect."""
    runs = [subject.summary.settings.runs for subject in subjects]
    is_supplied = (subject.options[AdaptiveOptions].shape for subject in subjects)
    if all(is_supplied) and all(facts[0].method == "local" for facts in runs):
        return []  # they differ by the subjects' delays, as they should
    used = [any(run.learned_shape_used for run in own) for own in runs]
    peaks = [np.mean([run.shape_peak or _USUAL_PEAK for run in own]) for own in runs]
    widths = [np.mean([run.shape_width or _USUAL_WIDTH for run in own]) for own in runs]
    (early, late), (narrow, wide) = (np.percentile(each, [5, 95]) for each in (peaks, widths))
    unknown = any(run.learned_shape_used and not run.shape_peak for own in runs for run in own)
    if (
        late - early < _PEAKS_MATTER
        and wide < _WIDTHS_MATTER * narrow
        and (all(used) or not unknown)
    ):
        return []
    return [
        f"The subjects were fitted under response shapes that differ: {sum(used)} of {len(used)} "
        f"use a learned one, and the peaks run from {min(peaks):.1f} to {max(peaks):.1f} s. "
        "A noisier subject stays nearer the canonical HRF, which can pass for a smaller effect. "
        "Learning from the other subjects avoids that: see --learn-from study."
    ]


def _who_has_what(subjects: Sequence[Results], value: Callable[[Results], object]) -> str | None:
    """In words, unless all have the same value. None is no value."""
    owners: dict[str, dict[str, None]] = defaultdict(dict)
    for subject in subjects:
        if (own := value(subject)) is not None:
            owners[str(own)][subject.path.parent.name] = None
    if len(owners) < 2:
        return None
    *others, usual = sorted(owners, key=lambda each: len(owners[each]))
    odd = "; ".join(f"{each} for {listing(owners[each], 3)}" for each in others[-_MOST_VALUES:])
    return f"{odd}; {usual} for {counted(len(owners[usual]), 'other')}"


def check_weights(subjects: Sequence[Results]) -> None:
    """Refuse t contrasts that share a name and nothing else."""
    rows = {
        s: {c.name: sorted(c.rows[0].items()) for c in s.contrasts if c.kind == "t"}
        for s in subjects
    }
    for name in dict.fromkeys(name for own in rows.values() for name in own):
        weights = {s: dict(own[name]) for s, own in rows.items() if name in own}
        if found := _who_has_what(subjects, weights.get):
            raise InputError(
                f"Contrast {name!r} has different weights in different subjects: {found}. "
                "Fit them alike."
            )


def disagreements(subjects: Sequence[Results]) -> list[str]:
    """Warnings about how the subjects were fitted; refuses effects in different units."""
    if found := _who_has_what(subjects, lambda each: "percent" if each.in_percent else "none"):
        raise InputError(
            f"The subjects were fitted with different --scaling: {found}. Fit them alike."
        )
    tables = {subject: subject.summary.settings.shared() for subject in subjects}
    notes = copy_notes(files for subject in subjects for files in subject.summary.runs)
    for name in dict.fromkeys(name for table in tables.values() for name in table):
        values = {subject: str(table[name]) for subject, table in tables.items() if name in table}
        if who := _who_has_what(subjects, values.get):
            notes.append(f"The subjects were fitted with different {flag_of(name)}: {who}.")
    optimistic = {each.summary.warning for each in subjects if each.summary.warning}
    return [*notes, *_unlike_shapes(subjects), *optimistic]
