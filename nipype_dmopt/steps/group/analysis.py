"""Test each contrast under each term of a design across subjects, and write the results."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from ...arrays import Array
from ...errors import InputError, listing
from ...glm.false_discovery import adjusted_p
from ...inference.terms import Term, mean_and_changes
from ...inference.welch import Welch
from ...io.images.atlas import Atlas, read_atlas
from ...io.images.spaces import MaskedSpace, NamedRegions
from ...io.stored.groups import GroupAnalysisSummary, TermResult
from ...io.stored.provenance import Settings
from ...io.stored.results import Writer
from ...io.tables.table import write_records, write_table
from ...measures.cluster_table import cluster_table
from ...measures.clusters import position
from ...measures.neighbours import is_a_row
from ...model.contrasts import distinct_labels
from ...options.base import OptionsInForce
from ...options.first_level import ClusterOptions
from ...options.group import CorrectionOptions, GroupOptions
from ...report.methods_text import correction_sentence
from .coverage import Coverage, had_by_most
from .inputs import GroupInputs, folder_of
from .regions import members_of_regions, region_means, tidy_rows
from .statistics import CorrectionPlan, GroupTest, across_subjects
from .wording import design_sentences, methods_of, timing_notes, unit_of

Progress = Callable[[str, float], object]  # is told what is being done, and the share that is
_DIFFERENCES = ("groups", "interaction")


def _two_sided_p(maps: Mapping[str, Array]) -> Array:
    return maps["p"] if "F" in maps else 2 * ndtr(-np.abs(maps["z"]))


def _to_means_and_changes(effects: Array) -> Array:
    """In place, since a large study's effects take a gigabyte for each level."""
    transform = mean_and_changes(effects.shape[1]).astype(effects.dtype)
    for subject in effects if effects.shape[1] > 1 else ():
        subject[:] = transform @ subject
    return effects


@dataclass
class _Analysis:
    """Gathers what the contrasts' tests give."""

    study: GroupInputs
    masked_space: MaskedSpace
    correcting: CorrectionPlan
    atlas: Atlas | None
    members: Mapping[str, Array]
    writer: Writer
    progress: Progress
    results: list[TermResult] = field(default_factory=list)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    def add(self, contrast: str, label: str, effects: Array) -> None:
        cohort = self.study.cohort
        if self.members:
            means, counts = region_means(effects, self.members)
            self._extend("regions", tidy_rows(cohort, contrast, list(self.members), means, counts))
            self._extend("region_tests", list(self._region_tests(contrast, means)))
        subjects = int(np.isfinite(effects[:, 0]).any(axis=1).sum())
        values = _to_means_and_changes(effects)
        to_levels = np.linalg.inv(mean_and_changes(values.shape[1]))
        for term in self.study.terms:
            doing = partial(self.progress, f"Contrast {contrast!r}, sign flips for {term.name!r}")
            correcting = replace(self.correcting, progress=doing)
            test = across_subjects(values[:, term.dimensions], term.hypothesis, "", correcting)
            result, peak = self._write(contrast, f"contrast-{label}", term, test, subjects)
            self.results.append(result)
            at_peak = to_levels @ values[:, :, [peak]]
            rows = tidy_rows(cohort, contrast, [result.peak], at_peak, np.isfinite(at_peak))
            self._extend("peaks", [row | {"term": term.name} for row in rows])

    def _extend(self, table: str, rows: list[dict[str, Any]]) -> None:
        self.tables.setdefault(table, []).extend(rows)

    def _region_tests(self, contrast: str, means: Array) -> Iterator[dict[str, Any]]:
        values = _to_means_and_changes(means.copy())
        for term in self.study.terms:
            test = Welch(values[:, term.dimensions], term.hypothesis).maps()
            p, kind = _two_sided_p(test.maps), "F" if test.rank > 1 else "t"
            fdr_p = adjusted_p(p)
            for index, name in enumerate(self.members):
                figures = {
                    "effect": test.effects[index, 0] if test.rank == 1 else np.nan,
                    "standard_error": test.maps["variance"][index] ** 0.5
                    if kind == "t"
                    else np.nan,
                    "t": test.maps["t"][index] if kind == "t" else np.nan,
                    "F": test.maps["F"][index] if kind == "F" else np.nan,
                    "dof": test.dof[index],
                    "p": p[index],
                    "fdr_p": fdr_p[index],
                }
                rounded = {key: float(f"{value:.6g}") for key, value in figures.items()}
                yield {"contrast": contrast, "term": term.name, "region": name} | rounded

    def _write(
        self, contrast: str, parent: str, term: Term, test: GroupTest, subjects: int
    ) -> tuple[TermResult, int]:
        """Also returns the index of the strongest location."""
        folder, masked_space, z = (
            f"{parent}/{folder_of(term.name)}",
            self.masked_space,
            test.maps["z"],
        )
        p = _two_sided_p(test.maps)
        corrected_p = adjusted_p(p) if test.corrected_p is None else test.corrected_p
        passes = corrected_p <= self.correcting.options.level + 1e-12
        maps = test.maps | {"p": p, "corrected_p": corrected_p, "thresholded_z": z * passes}
        about: dict[str, Any] = {"contrast": contrast, "term": term.name, "effects": term.effects}
        about |= {"dof": test.dof, "rank": test.rank}
        writer = self.writer.inside(folder)
        for stem, values in maps.items():
            fill = float(stem in ("p", "corrected_p"))
            writer.map(stem, masked_space, values, fill, statistic=stem.rpartition("_")[2], **about)
        if "effect" not in maps:
            writer.map("effect", masked_space, test.effects, **about)
        if not isinstance(masked_space.space, NamedRegions) and not is_a_row(masked_space):
            table = cluster_table(masked_space, z, passes, self.atlas, corrected_p)
            writer.add(write_table(writer.folder / "clusters.tsv", table), **about)

        strength = z if test.kind == "F" else np.abs(z)
        peak = int(np.lexsort((strength, passes))[-1])
        result = TermResult(
            contrast=contrast,
            term=term.name,
            folder=folder,
            effects=term.effects,
            kind=test.kind,
            dof=test.dof,
            subjects=subjects,
            survivors=int(passes.sum()),
            peak_z=float(z[peak]),
            peak=position(masked_space, masked_space.locations[peak]),
            least_corrected_p=float(corrected_p.min()),
        )
        return result, peak


def _testable(study: GroupInputs) -> tuple[list[str], list[str]]:
    """The t contrasts that most of each group have, and warnings about the others."""
    kinds = {entry.name: entry.kind for results in study.inputs for entry in results.contrasts}
    contrasts, notes, members = [], [], study.design.members
    for name, kind in kinds.items():
        has = np.array([
            all(any(c.name == name for fit in level for c in fit.contrasts) for level in subject)
            for subject in study.subjects
        ])  # fmt: skip
        counts = members @ has[:, None].astype(int)
        if kind != "t" or not had_by_most(counts, members.sum(axis=1)).all():
            notes.append(f"Contrast {name!r} is not tested: it is an F test, or too few have it.")
            continue
        contrasts.append(name)
        if lacking := np.array(study.cohort.subjects)[~has].tolist():
            notes.append(f"Contrast {name!r} is tested without subject {listing(lacking, 5)}.")
    if not contrasts:
        raise InputError("The subjects share no t contrast. Fit them with the same --contrast.")
    return contrasts, notes


def peak_atlas_of(given: str | None, fitted: OptionsInForce) -> str | None:
    """The one that is given now, or else the subjects', if it is still there."""
    earlier = fitted[ClusterOptions].peak_atlas
    return given or (earlier if earlier and Path(earlier).exists() else None)


def run_group(
    study: GroupInputs,
    chosen: OptionsInForce,
    folder: Path,
    threads: int = 1,
    progress: Progress = lambda *_: None,
) -> Writer:
    options, correction, cohort = chosen[GroupOptions], chosen[CorrectionOptions], study.cohort
    (contrasts, notes), first = _testable(study), study.inputs[0]
    coverage = Coverage.of(study.subjects, study.design.members.argmax(axis=0), threads)
    masked_space = replace(
        coverage.masked_space, meshes=options.surface or coverage.masked_space.meshes
    )
    correcting = CorrectionPlan.of(correction, masked_space, threads)
    atlas_file = peak_atlas_of(options.peak_atlas, first.options)
    atlas = read_atlas(atlas_file, masked_space.space, first.file("mask")) if atlas_file else None
    members, empty = members_of_regions(options.regions, masked_space, first.file("mask"))

    settings = Settings.of_all([results.summary.settings for results in study.inputs])
    unit = unit_of(settings)
    writer = Writer(folder, {"correction": correction, "unit": unit})
    coverage.write(writer, options.anatomical)
    analysis = _Analysis(study, masked_space, correcting, atlas, members, writer, progress)
    for contrast, label in distinct_labels(contrasts).items():
        analysis.add(contrast, label, coverage.effects(contrast, threads))
        if noise := coverage.first_level_noise(contrast):
            of_mean = writer.inside(f"contrast-{label}/mean")
            for stem, values in zip(("within_variance", "noise"), noise, strict=True):
                of_mean.map(stem, masked_space, values, description="for 'dmopt plan --earlier'")
    for name, rows in analysis.tables.items():
        writer.add(write_records(folder / f"{name}.tsv", rows))

    flips = correcting.flips(len(cohort.subjects))
    has_repeats = any(len(level) > 1 for subject in study.subjects for level in subject)
    tests = ["A subject's effects from the runs of one level were averaged."] * has_repeats
    tests += design_sentences(cohort, pools_variances=options.group_variances == "equal")
    tests.append(correction_sentence(correction, flips))
    methods = methods_of(study.inputs, cohort, tests, is_whole=coverage.is_whole)
    writer.text("methods.txt", "\n\n".join(methods))
    differing = [r.contrast for r in analysis.results if r.survivors and r.term in _DIFFERENCES]
    notes = [*cohort.notes, *notes, *coverage.notes(cohort.subjects), *empty]
    summary = GroupAnalysisSummary(
        voxels=len(masked_space.locations),
        extension=masked_space.space.extension,
        warnings=notes + timing_notes(settings, list(dict.fromkeys(differing))),
        cohort=replace(cohort, notes=()),
        terms=analysis.results,
        correction=correction,
        group_variances=options.group_variances,
        permutations=flips,
        unit=unit,
        methods=methods,
        meshes=masked_space.meshes,
        inputs=[str(results.path) for results in study.inputs],
    )
    writer.summary(summary)
    return writer
