"""Test the subjects' responses, and write a folder of results for each test.

This is `dmopt compare --test`; see "Whole responses" in docs/methods.md. A *test* is one contrast,
with some *rows*. A subject's response to a row is the coefficients of a few fixed curves, its
*shapes*. The *sides* of a difference are the responses that it subtracts and adds. A subject's
*mixing* says how its design makes all of the curves show in those few. A *level* is one of a
repeated measure, and a *stem* names a curve in files.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...glm.false_discovery import adjusted_p
from ...inference.design import GroupDesign
from ...inference.sign_flips import FlipTest, sign_flips
from ...io.files import FilePath
from ...io.images.spaces import MaskedSpace
from ...io.stored.provenance import Provenance, RunFiles, Settings
from ...io.stored.records import read_record
from ...io.stored.responses import (
    Cohort,
    ContrastResponse,
    Peak,
    ResponseTest,
    SubjectLocations,
    SubjectMixings,
    SubjectResponses,
)
from ...io.stored.results import Writer
from ...io.tables.table import write_records
from ...measures.clusters import peaks, position
from ...measures.neighbours import neighbours_for
from ...methods.responses.curves import describe_difference, differ_beyond_scatter
from ...methods.responses.inference import questions, whole_response_test
from ...methods.responses.subject import as_if_designed_alike
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions
from ...options.lowrank import LowRankOptions
from ...options.responses import ResponseTestOptions
from ...progress import StageProgress
from ...report.methods_text import preparation_sentences
from ..runs.cohort import design_of
from ..runs.copies import copy_notes
from ..runs.voxels import shared_region
from .estimates import (
    Estimates,
    NamedCurves,
    curves_of,
    intervals_at,
    write_estimates,
    write_peak_curves,
)

_MOST_PEAKS = 100  # in the summary, a round choice; the maps have all
_LONG_TEST = 5_000_000  # flips × locations; less is over in about a second, and shows no progress
_P_OUTSIDE_MASK = 1.0
_QUESTIONS = {
    "response": "that the whole response is zero, or alike in the groups",
    "canonical": "of the same question, with the canonical shape alone",
    "shape": "that the groups' responses differ only by a factor",
}


def _read_response(
    path: FilePath, test_index: int, locations: Array, mixings: list[Array | None]
) -> ContrastResponse:
    """Read one subject's response to one test, at some `locations`.

    With all subjects' `mixings`, it is the response that their mean design would have shown.
    """
    subject = read_record(path, SubjectResponses)
    response = subject.responses[test_index]
    coefficients = response.coefficients
    sides = response.sides
    if mixings and response.in_all_curves is not None:
        coefficients = as_if_designed_alike(response.in_all_curves, np.array(mixings))
        sides = None
    places = np.searchsorted(subject.locations, locations)
    if sides is not None:
        sides = sides[:, :, places]
    return ContrastResponse(
        contrast=response.contrast,
        duration=response.duration,
        canonical=response.canonical[:, :, places],
        coefficients=coefficients[:, :, places],
        sides=sides,
    )


def _read_test(
    files: Sequence[FilePath], test_index: int, locations: Array, cohort: Cohort
) -> ContrastResponse:
    """Read one test from all files. Its arrays are files × rows × shapes × locations."""
    mixings = []
    if cohort.groups or cohort.within:  # whose designs may differ
        for path in files:
            subject = read_record(path, SubjectMixings)
            mixings.append(subject.responses[test_index].mixing)
    responses = [_read_response(path, test_index, locations, mixings) for path in files]
    sides = None
    if all(response.sides is not None for response in responses):
        sides = np.array([response.sides for response in responses])
    return ContrastResponse(
        contrast=responses[-1].contrast,
        duration=float(np.median([response.duration for response in responses])),
        canonical=np.array([response.canonical for response in responses]),
        coefficients=np.array([response.coefficients for response in responses]),
        sides=sides,
    )


def _changes_from_first_level(values: Array) -> Array:
    """Subtract the first level from the later ones, and make each change's rows the new rows.

    `values` is subjects × levels × rows × shapes × locations, and the result has no axis of levels.
    """
    changes = values[:, 1:] - values[:, :1]
    return changes.reshape(len(values), -1, *values.shape[3:])


def _as_changes(test: ContrastResponse, cohort: Cohort) -> ContrastResponse:
    """Return each subject's later levels minus their first.

    With two levels, one row and no groups, the two levels become the sides.
    """
    assert cohort.within
    cells = (len(cohort.subjects), len(cohort.within))  # the files have this order
    canonical = test.canonical.reshape(cells + test.canonical.shape[1:])
    coefficients = test.coefficients.reshape(cells + test.coefficients.shape[1:])
    n_levels, n_rows = coefficients.shape[1:3]
    sides = None
    if n_levels == 2 and n_rows == 1 and not cohort.groups:
        sides = coefficients[:, :, 0]
    return replace(
        test,
        canonical=_changes_from_first_level(canonical),
        coefficients=_changes_from_first_level(coefficients),
        sides=sides,
    )


def _flip_tests(
    test: ContrastResponse,
    design: GroupDesign,
    signs: Array,
    masked_space: MaskedSpace,
    options: LowRankOptions,
    threads: int,
    progress: StageProgress,
) -> dict[str, FlipTest]:
    """Test each of the `_QUESTIONS` that the design allows, by the flips in `signs`."""
    neighbours = neighbours_for(options.correction, masked_space)
    is_long = len(signs) * len(masked_space.locations) >= _LONG_TEST
    outcomes = {}
    for question, statistics in questions(test.canonical, test.coefficients, design).items():
        report_share = None
        if is_long:
            task = f"Test {test.contrast.name!r}, {len(signs):,} sign flips for the {question} p"
            report_share = partial(progress, task)
        outcomes[question] = whole_response_test(
            statistics, signs, options, neighbours, threads, report_share
        )
    return outcomes


def _write_p_maps(
    writer: Writer, masked_space: MaskedSpace, outcomes: Mapping[str, FlipTest]
) -> None:
    """Write the p values and the statistic of each question. The main one's have no prefix."""
    for question, outcome in outcomes.items():
        prefix = "" if question == "response" else f"{question}_"
        hypothesis = _QUESTIONS[question]
        maps = {
            "corrected_p": ("family-wise", outcome.corrected_p),
            "fdr_p": ("FDR-adjusted", adjusted_p(outcome.p)),
            "p": ("uncorrected", outcome.p),
        }
        for name, (kind, p) in maps.items():
            description = f"the {kind} p {hypothesis}"
            writer.map(prefix + name, masked_space, p, _P_OUTSIDE_MASK, description=description)
        description = f"the statistic, on about the scale of z, of the test {hypothesis}"
        writer.map(f"{prefix}statistic", masked_space, outcome.statistic, description=description)


def _verdicts(
    named: NamedCurves, estimates: Estimates, passed: Mapping[str, Array], index: int
) -> dict[str, str]:
    """Put each difference of two curves at one location into words, if a test passed there.

    `passed` marks the significant locations of each question. The result is by the difference's
    stem.
    """
    shapes_differ = None  # where shapes were not tested
    if "shape" in passed:
        shapes_differ = bool(passed["shape"][index])
    if not (passed["response"][index] or shapes_differ):
        return dict.fromkeys(named.differences, "cannot tell")

    verdicts = {}
    for stem, (first, second) in named.differences.items():
        # An estimate's row 0 is its value, and the other two are its interval.
        first_amplitude = estimates[first]["amplitude"][0, index]
        second_amplitude = estimates[second]["amplitude"][0, index]
        amplitude_interval = estimates[stem]["amplitude"][1:, index]
        rise_interval = estimates[stem]["rise_time"][1:, index]
        sizes_differ = differ_beyond_scatter(named.curves[first], named.curves[second], index)
        verdicts[stem] = describe_difference(
            np.array([first_amplitude, second_amplitude]),
            amplitude_interval,
            rise_interval,
            shapes_differ=shapes_differ,
            may_be_scatter=not sizes_differ,
        )
    return verdicts


def _peak_row(number: int, peak: Peak) -> dict[str, object]:
    """Return a peak's row of peaks.tsv."""
    row = {"peak": number, "at": peak.name, "size": peak.size}
    for question, p in peak.p.items():
        heading = f"{question}_corrected_p".removeprefix("response_")
        row[heading] = p
    for stem, verdict in peak.verdicts.items():
        row[f"{stem}_verdict"] = verdict
    for stem, intervals in peak.estimates.items():
        for measure, interval in intervals.items():
            row[f"{stem}_{measure}"] = interval.value
            row[f"{stem}_{measure}_lower"] = interval.lower
            row[f"{stem}_{measure}_upper"] = interval.upper
    return row


def _write_peaks(
    writer: Writer,
    masked_space: MaskedSpace,
    outcomes: Mapping[str, FlipTest],
    passed: Mapping[str, Array],
    named: NamedCurves,
    estimates: Estimates,
) -> list[Peak]:
    """Write curves.tsv and peaks.tsv for the strongest clusters, and return their peaks."""
    strength = outcomes["response"].statistic
    # The strongest location is always shown, so that there is a curve even where nothing passes.
    is_shown = passed["response"] | (strength == strength.max())
    if "shape" in passed:
        is_shown |= passed["shape"]
    clusters = peaks(masked_space, strength, is_shown)[:_MOST_PEAKS]

    described_peaks = []
    for index, size in clusters:
        location = masked_space.locations[index]
        corrected_p = {name: outcome.corrected_p[index] for name, outcome in outcomes.items()}
        peak = Peak(
            location=location,
            name=position(masked_space, location),
            size=size,
            p=corrected_p,
            estimates=intervals_at(estimates, index),
            verdicts=_verdicts(named, estimates, passed, index),
        )
        described_peaks.append(peak)
    write_peak_curves(writer, named, [index for index, _ in clusters])
    rows = [_peak_row(number, peak) for number, peak in enumerate(described_peaks, 1)]
    writer.add(write_records(writer.folder / "peaks.tsv", rows))
    return described_peaks


def _run_test(
    writer: Writer,
    masked_space: MaskedSpace,
    test: ContrastResponse,
    cohort: Cohort,
    provenance: Provenance,
    preparation: Sequence[str],
    threads: int,
    progress: StageProgress,
) -> None:
    """Test one contrast's responses, and write its maps, its tables and its summary.json."""
    options = provenance.settings.options[LowRankOptions]
    design = design_of(cohort)
    signs = sign_flips(len(cohort.subjects), options.permutations, options.seed)
    outcomes = _flip_tests(test, design, signs, masked_space, options, threads, progress)
    _write_p_maps(writer, masked_space, outcomes)
    named = curves_of(test.contrast, cohort, design, test.coefficients, test.sides, test.duration)
    estimates = write_estimates(writer, masked_space, named, design)
    passed = {}
    for question, outcome in outcomes.items():
        passed[question] = outcome.corrected_p <= options.fwe_alpha
    described_peaks = _write_peaks(writer, masked_space, outcomes, passed, named, estimates)
    summary = ResponseTest(
        **vars(provenance),
        voxels=len(masked_space.locations),
        extension=masked_space.space.extension,
        warnings=cohort.notes,
        contrast=test.contrast,
        cohort=replace(cohort, notes=()),
        permutations=len(signs),
        trial_duration=test.duration,
        found={question: has_passed.sum() for question, has_passed in passed.items()},
        found_by_both=int(np.sum(passed["response"] & passed["canonical"])),
        curves=named.names,
        differences=named.differences,
        peaks=described_peaks,
        preparation=preparation,
    )
    writer.summary(summary)


def run_tests(
    files: Sequence[FilePath],
    cohort: Cohort,
    options: OptionsInForce,
    folder: Path,
    threads: int = 1,
    progress: StageProgress = lambda *_: None,
) -> list[Writer]:
    """Make every test, and write each one's results into `test-NAME/`.

    `files` are the subjects', in the order of the `cohort`.
    """
    notes = list(cohort.notes)
    inputs: list[RunFiles] = []
    subject_locations = []
    subject_settings = []
    for path in files:
        subject = read_record(path, SubjectLocations)
        notes += subject.notes
        inputs += subject.runs
        subject_locations.append(subject.locations)
        subject_settings.append(subject.settings)
    first = read_record(files[0], SubjectResponses)
    masked_space = shared_region(first.bold, first.settings.options[DataOptions], subject_locations)
    locations = masked_space.locations
    settings = first.settings.adding(options.only(LowRankOptions, ResponseTestOptions))
    provenance = Provenance(settings=settings, inputs=tuple(inputs))
    notes += copy_notes(inputs)
    cohort = replace(cohort, notes=list(dict.fromkeys(notes)))
    preparation = preparation_sentences(Settings.of_all(subject_settings), len(locations))
    background = first.mean[np.searchsorted(first.locations, locations)]

    writers = []
    for test_index, response in enumerate(first.responses):
        writer = Writer(folder / f"test-{response.contrast.label}", provenance)
        writer.map("mask", masked_space, 1.0, description="the locations analysed")
        writer.map("background", masked_space, background, description="the first run's mean")
        test = _read_test(files, test_index, locations, cohort)
        if cohort.within:
            test = _as_changes(test, cohort)
        _run_test(writer, masked_space, test, cohort, provenance, preparation, threads, progress)
        writers.append(writer)
    return writers
