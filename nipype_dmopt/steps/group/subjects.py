"""Find subjects' results, and check that they can be tested together."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ...arrays import common
from ...errors import InputError, listing
from ...io.documents import read_json
from ...io.images.bold import require_same_space
from ...io.images.spaces import Region
from ...io.stored.results import Results
from ...io.stored.summaries import SUMMARY
from ...options.base import flag_of

_SHOULD_AGREE = (
    *("method", "hrf", "keep_z", "smoothing_fwhm", "noise_model", "high_pass"),
    *("confound_strategy", "confound_columns", "fd_threshold", "denoise", "atlas"),
)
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


def shared_region(subjects: Sequence[Results]) -> Region:
    first = subjects[0]
    for other in subjects:
        require_same_space(
            first.region.space, first.file("mask"), other.region.space, other.file("mask")
        )
    locations = common(subject.region.locations for subject in subjects)
    if not len(locations):
        raise InputError("The subjects share no voxel. Give data in one standard space.")
    return Region(first.region.space, locations)


def _unlike_shapes(subjects: Sequence[Results]) -> list[str]:
    """Subjects' own shapes are each shrunk by their own noise, which can pass for an effect."""
    runs = [subject.summary.settings.runs for subject in subjects]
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
        "One shape for the study avoids that: see --learn-from study."
    ]


def disagreements(subjects: Sequence[Results]) -> list[str]:
    """Warnings about how the subjects were fitted; refuses effects in different units."""
    if len({subject.in_percent for subject in subjects}) > 1:
        raise InputError("The subjects were fitted with different --scaling. Fit them alike.")
    tables, notes = [subject.summary.settings.stored() for subject in subjects], []
    for key in _SHOULD_AGREE:
        if len(found := sorted({str(table.get(key)) for table in tables})) > 1:
            notes.append(
                f"The subjects were fitted with different {flag_of(key)}: {listing(found)}."
            )
    return (
        notes
        + _unlike_shapes(subjects)
        + list({s.summary.warning for s in subjects if s.summary.warning})
    )
