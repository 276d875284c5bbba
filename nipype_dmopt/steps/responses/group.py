"""Test the subjects' responses, and write a folder of results for each test."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...glm.false_discovery import adjusted_p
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

Progress = Callable[[str, float], object]  # is told what is being done, and the share that is
_MOST_PEAKS = 100  # in the summary; the maps have all
_LONG = 5_000_000  # flips × locations; less is over in about a second
_QUESTIONS = {
    "response": "that the whole response is zero, or alike in the groups",
    "canonical": "of the same question, with the canonical shape alone",
    "shape": "that the groups' responses differ only by a factor",
}


def _gathered(
    files: Sequence[FilePath], index: int, locations: Array, cohort: Cohort
) -> ContrastResponse:
    """One test, whose arrays have a first axis for the files."""
    every, mixings = [], []
    if cohort.groups or cohort.within:  # whose designs may differ
        mixings = [read_record(path, SubjectMixings).responses[index].mixing for path in files]
    for path in files:
        subject = read_record(path, SubjectResponses)
        response, at = subject.responses[index], np.searchsorted(subject.locations, locations)
        arrays = response.canonical, response.coefficients, response.sides
        if mixings and response.in_all_curves is not None:
            alike = as_if_designed_alike(response.in_all_curves, np.array(mixings))
            arrays = response.canonical, alike, None
        every.append((response.duration, *(None if v is None else v[:, :, at] for v in arrays)))
    durations, canonical, coefficients, sides = zip(*every, strict=True)
    both = None if any(pair is None for pair in sides) else np.array(sides)
    duration = float(np.median(durations))
    return ContrastResponse(
        response.contrast, duration, np.array(canonical), np.array(coefficients), both
    )


def _changes(test: ContrastResponse, cohort: Cohort) -> ContrastResponse:
    """Each subject's later levels minus their first. A lone change has the two as its sides."""
    assert cohort.within
    canonical, coefficients = (
        values.reshape(len(cohort.subjects), len(cohort.within), *values.shape[1:])
        for values in (test.canonical, test.coefficients)
    )

    def from_the_first(values: Array) -> Array:
        return (values[:, 1:] - values[:, :1]).reshape(len(values), -1, *values.shape[3:])

    is_lone = coefficients.shape[1:3] == (2, 1) and not cohort.groups
    return replace(
        test,
        canonical=from_the_first(canonical),
        coefficients=from_the_first(coefficients),
        sides=coefficients[:, :, 0] if is_lone else None,
    )


def _write_p(writer: Writer, masked_space: MaskedSpace, outcomes: Mapping[str, FlipTest]) -> None:
    for question, outcome in outcomes.items():
        start, asked = f"{question}_" * (question != "response"), _QUESTIONS[question]
        maps = {
            "corrected_p": ("family-wise", outcome.corrected_p),
            "fdr_p": ("FDR-adjusted", adjusted_p(outcome.p)),
            "p": ("uncorrected", outcome.p),
        }
        for name, (kind, p) in maps.items():
            writer.map(start + name, masked_space, p, 1.0, description=f"the {kind} p {asked}")
        about = f"the statistic, on about the scale of z, of the test {asked}"
        writer.map(f"{start}statistic", masked_space, outcome.statistic, description=about)


def _verdicts(
    found: NamedCurves, estimates: Estimates, passed: Mapping[str, Array], index: int
) -> dict[str, str]:
    shapes_differ = bool(passed["shape"][index]) if "shape" in passed else None
    return {
        stem: describe_difference(
            np.array([estimates[each]["amplitude"][0, index] for each in pair]),
            estimates[stem]["amplitude"][1:, index],
            estimates[stem]["rise_time"][1:, index],
            shapes_differ=shapes_differ,
            may_be_scatter=not differ_beyond_scatter(
                found.curves[pair[0]], found.curves[pair[1]], index
            ),
        )
        if passed["response"][index] or shapes_differ
        else "cannot tell"
        for stem, pair in found.differences.items()
    }


def _peak_row(number: int, peak: Peak) -> dict[str, object]:
    row = {"peak": number, "at": peak.name, "size": peak.size}
    row |= {f"{name}_corrected_p".removeprefix("response_"): p for name, p in peak.p.items()}
    row |= {f"{stem}_verdict": words for stem, words in peak.verdicts.items()}
    return row | {
        f"{stem}_{name}_{part}".removesuffix("_value"): value
        for stem, own in peak.estimates.items()
        for name, interval in own.items()
        for part, value in asdict(interval).items()
    }


def _write_test(
    writer: Writer,
    masked_space: MaskedSpace,
    test: ContrastResponse,
    cohort: Cohort,
    provenance: Provenance,
    preparation: Sequence[str],
    threads: int,
    progress: Progress,
) -> None:
    options, design = provenance.settings.options[LowRankOptions], design_of(cohort)
    signs = sign_flips(len(cohort.subjects), options.permutations, options.seed)
    neighbours = neighbours_for(options.correction, masked_space)
    is_long, outcomes = len(signs) * len(masked_space.locations) >= _LONG, {}
    for name, statistics in questions(test.canonical, test.coefficients, design).items():
        doing = f"Test {test.contrast.name!r}, {len(signs):,} sign flips for the {name} p"
        report = partial(progress, doing) if is_long else None
        outcomes[name] = whole_response_test(
            statistics, signs, options, neighbours, threads, report
        )
    _write_p(writer, masked_space, outcomes)
    found = curves_of(test.contrast, cohort, design, test.coefficients, test.sides, test.duration)
    estimates = write_estimates(writer, masked_space, found, design)
    passed = {name: each.corrected_p <= options.fwe_alpha for name, each in outcomes.items()}
    strength = outcomes["response"].statistic
    shown = passed["response"] | passed.get("shape", False) | (strength == strength.max())
    chosen = peaks(masked_space, strength, shown)[:_MOST_PEAKS]
    described = [
        Peak(
            location=masked_space.locations[index],
            name=position(masked_space, masked_space.locations[index]),
            size=size,
            p={name: each.corrected_p[index] for name, each in outcomes.items()},
            estimates=intervals_at(estimates, index),
            verdicts=_verdicts(found, estimates, passed, index),
        )
        for index, size in chosen
    ]
    write_peak_curves(writer, found, [index for index, _ in chosen])
    rows = [_peak_row(number, peak) for number, peak in enumerate(described, 1)]
    writer.add(write_records(writer.folder / "peaks.tsv", rows))
    summary = ResponseTest(
        **vars(provenance),
        voxels=len(masked_space.locations),
        extension=masked_space.space.extension,
        warnings=cohort.notes,
        contrast=test.contrast,
        cohort=replace(cohort, notes=()),
        permutations=len(signs),
        trial_duration=test.duration,
        found={name: each.sum() for name, each in passed.items()},
        found_by_both=int(np.sum(passed["response"] & passed["canonical"])),
        curves=found.names,
        differences=found.differences,
        peaks=described,
        preparation=preparation,
    )
    writer.summary(summary)


def run_tests(
    files: Sequence[FilePath],
    cohort: Cohort,
    chosen: OptionsInForce,
    folder: Path,
    threads: int = 1,
    progress: Progress = lambda *_: None,
) -> list[Writer]:
    """From each subject's file, in the order of the `cohort`. Each test gets `test-NAME/`."""
    notes, inputs, locations = list(cohort.notes), list[RunFiles](), []
    of_subjects = []
    for path in files:
        subject = read_record(path, SubjectLocations)
        notes, inputs = [*notes, *subject.notes], [*inputs, *subject.runs]
        locations.append(subject.locations)
        of_subjects.append(subject.settings)
    first = read_record(files[0], SubjectResponses)
    masked_space = shared_region(first.bold, first.settings.options[DataOptions], locations)
    settings = first.settings.adding(chosen.only(LowRankOptions, ResponseTestOptions))
    provenance, writers = Provenance(settings=settings, inputs=tuple(inputs)), []
    cohort = replace(cohort, notes=list(dict.fromkeys([*notes, *copy_notes(inputs)])))
    preparation = preparation_sentences(Settings.of_all(of_subjects), len(masked_space.locations))
    background = first.mean[np.searchsorted(first.locations, masked_space.locations)]
    for index, own in enumerate(first.responses):
        writers.append(writer := Writer(folder / f"test-{own.contrast.label}", provenance))
        writer.map("mask", masked_space, 1.0, description="the locations analysed")
        writer.map("background", masked_space, background, description="the first run's mean")
        test = _gathered(files, index, masked_space.locations, cohort)
        test = _changes(test, cohort) if cohort.within else test
        _write_test(writer, masked_space, test, cohort, provenance, preparation, threads, progress)
    return writers
