"""Test each contrast under each term of a design across subjects, and write the results.

A *contrast* is the first level's. A *term* is one test of it: of the mean, the groups, a repeated
measure, their interaction or a covariate. *Levels* are those of the repeated measure; without one,
there is one level. A term's `dimensions` choose a subject's mean over the levels, or the changes.
"""

from collections.abc import Mapping, Sequence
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
from ...io.stored.results import Results, Writer
from ...io.tables.table import write_records, write_table
from ...measures.cluster_table import cluster_table
from ...measures.clusters import position
from ...measures.neighbours import is_a_row
from ...model.contrasts import distinct_labels
from ...options.base import OptionsInForce
from ...options.first_level import ClusterOptions
from ...options.group import CorrectionOptions, GroupOptions
from ...progress import StageProgress
from ...report.methods_text import correction_sentence
from .coverage import Coverage, Subject, had_by_most
from .inputs import GroupInputs, folder_of
from .regions import members_of_regions, region_means, tidy_rows
from .statistics import P_ROUNDING, CorrectionPlan, GroupTest, across_subjects, value_outside_mask
from .subjects import contrast_kinds, has_contrast
from .wording import design_sentences, methods_of, timing_notes, unit_of

_GROUP_DIFFERENCES = ("groups", "interaction")  # the terms that compare groups
_MOST_NAMED = 5  # subjects in one warning, to keep it short


def _two_sided_p(maps: Mapping[str, Array]) -> Array:
    """Return a test's two-sided p. That of F is so already, and that of t is one tail."""
    if "F" in maps:
        return maps["p"]
    return 2 * ndtr(-np.abs(maps["z"]))


def _to_means_and_changes(effects: Array) -> Array:
    """Turn each subject's levels into their mean, and each later level minus the first.

    `effects` is subjects × levels × locations. It is changed in place, since a large study's take a
    gigabyte for each level.
    """
    n_levels = effects.shape[1]
    if n_levels > 1:
        transform = mean_and_changes(n_levels).astype(effects.dtype)
        for subject in effects:
            subject[:] = transform @ subject
    return effects


def _region_tests(
    terms: Sequence[Term], contrast: str, regions: Sequence[str], means: Array
) -> list[dict[str, Any]]:
    """Return the rows of region_tests.tsv, from the `means`: subjects × levels × regions."""
    values = _to_means_and_changes(means.copy())
    rows = []
    for term in terms:
        test = Welch(values[:, term.dimensions], term.hypothesis).maps()
        p = _two_sided_p(test.maps)
        fdr_p = adjusted_p(p)
        for index, region in enumerate(regions):
            figures = dict.fromkeys(("effect", "standard_error", "t", "F"), np.nan)
            if test.rank == 1:
                figures["effect"] = test.effects[index, 0]
                figures["standard_error"] = test.maps["variance"][index] ** 0.5
                figures["t"] = test.maps["t"][index]
            else:
                figures["F"] = test.maps["F"][index]
            figures["dof"] = test.dof[index]
            figures["p"] = p[index]
            figures["fdr_p"] = fdr_p[index]
            row: dict[str, Any] = {"contrast": contrast, "term": term.name, "region": region}
            for heading, figure in figures.items():
                row[heading] = float(f"{figure:.6g}")  # a round choice, for a readable table
            rows.append(row)
    return rows


@dataclass
class _Analysis:
    """Tests one contrast after another, writes their maps, and gathers their results and tables.

    `regions` has each region's indices among the tested locations.
    """

    study: GroupInputs
    masked_space: MaskedSpace
    correcting: CorrectionPlan
    atlas: Atlas | None
    regions: Mapping[str, Array]
    writer: Writer
    progress: StageProgress
    results: list[TermResult] = field(default_factory=list)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    def add_contrast(self, contrast: str, label: str, effects: Array) -> None:
        """Test every term on the `effects` (subjects × levels × locations), and overwrite them."""
        cohort = self.study.cohort
        if self.regions:
            names = list(self.regions)
            means, counts = region_means(effects, self.regions)
            self._add_rows("regions", tidy_rows(cohort, contrast, names, means, counts))
            self._add_rows("region_tests", _region_tests(self.study.terms, contrast, names, means))

        has_data = np.isfinite(effects[:, 0]).any(axis=1)
        n_subjects = int(has_data.sum())
        values = _to_means_and_changes(effects)
        to_levels = np.linalg.inv(mean_and_changes(values.shape[1]))
        for term in self.study.terms:
            task = f"Contrast {contrast!r}, sign flips for {term.name!r}"
            correcting = replace(self.correcting, progress=partial(self.progress, task))
            test = across_subjects(
                values[:, term.dimensions], term.hypothesis, correcting=correcting
            )
            result, peak = self._write_term(contrast, label, term, test, n_subjects)
            self.results.append(result)

            # The peak is tabled like a region of one location.
            at_peak = to_levels @ values[:, :, [peak]]
            rows = tidy_rows(cohort, contrast, [result.peak], at_peak, np.isfinite(at_peak))
            self._add_rows("peaks", [row | {"term": term.name} for row in rows])

    def _add_rows(self, table: str, rows: list[dict[str, Any]]) -> None:
        """Append rows to one of the `tables`."""
        self.tables.setdefault(table, []).extend(rows)

    def _write_term(
        self, contrast: str, label: str, term: Term, test: GroupTest, n_subjects: int
    ) -> tuple[TermResult, int]:
        """Write one term's maps and clusters. Returns its result and its strongest location."""
        masked_space = self.masked_space
        z = test.maps["z"]
        p = _two_sided_p(test.maps)
        corrected_p = test.corrected_p
        if corrected_p is None:
            corrected_p = adjusted_p(p)
        passes = corrected_p <= self.correcting.options.level + P_ROUNDING

        folder = f"contrast-{label}/{folder_of(term.name)}"
        writer = self.writer.inside(folder)
        facts: dict[str, Any] = {"contrast": contrast, "term": term.name, "effects": term.effects}
        facts |= {"dof": test.dof, "rank": test.rank}
        maps = test.maps | {"p": p, "corrected_p": corrected_p, "thresholded_z": z * passes}
        for stem, values in maps.items():
            statistic = stem.rpartition("_")[2]  # a thresholded z is a z, and a corrected p a p
            fill = value_outside_mask(stem)
            writer.map(stem, masked_space, values, fill, statistic=statistic, **facts)
        if "effect" not in maps:  # an F test has a map for each of its differences
            writer.map("effect", masked_space, test.effects, **facts)
        is_regions = isinstance(masked_space.space, NamedRegions) or is_a_row(masked_space)
        if not is_regions:
            table = cluster_table(masked_space, z, passes, self.atlas, corrected_p)
            writer.add(write_table(writer.folder / "clusters.tsv", table), **facts)

        strength = z if test.kind == "F" else np.abs(z)
        peak = int(np.lexsort((strength, passes))[-1])  # the strongest that passes, if any does
        result = TermResult(
            contrast=contrast,
            term=term.name,
            folder=folder,
            effects=term.effects,
            kind=test.kind,
            dof=test.dof,
            subjects=n_subjects,
            survivors=int(passes.sum()),
            peak_z=float(z[peak]),
            peak=position(masked_space, masked_space.locations[peak]),
            least_corrected_p=float(corrected_p.min()),
        )
        return result, peak

    def write_planning_maps(self, label: str, within_variance: Array, noise: Array) -> None:
        """Write what `dmopt plan --earlier` needs, beside a contrast's test of the mean."""
        writer = self.writer.inside(f"contrast-{label}/mean")
        description = "for 'dmopt plan --earlier'"
        writer.map("within_variance", self.masked_space, within_variance, description=description)
        writer.map("noise", self.masked_space, noise, description=description)

    def differing_contrasts(self) -> list[str]:
        """Return the contrasts in which the groups were found to differ, each once."""
        contrasts = []
        for result in self.results:
            if result.survivors and result.term in _GROUP_DIFFERENCES:
                contrasts.append(result.contrast)
        return list(dict.fromkeys(contrasts))


def _has_at_every_level(subject: Subject, contrast: str) -> bool:
    """Say whether each of a subject's levels has a fit with this contrast."""
    by_level = []
    for level in subject:
        by_level.append(any(has_contrast(fit, contrast) for fit in level))
    return all(by_level)


def _testable_contrasts(study: GroupInputs) -> tuple[list[str], list[str]]:
    """Return the t contrasts that most of each group have, and warnings about the others."""
    members = study.design.members  # groups × subjects
    group_sizes = members.sum(axis=1)
    contrasts = []
    notes = []
    for name, kind in contrast_kinds(study.inputs).items():
        is_included = np.array([_has_at_every_level(subject, name) for subject in study.subjects])
        counts = members @ is_included[:, None].astype(int)
        if kind != "t" or not had_by_most(counts, group_sizes).all():
            notes.append(f"Contrast {name!r} is not tested: it is an F test, or too few have it.")
            continue
        contrasts.append(name)
        lacking = np.array(study.cohort.subjects)[~is_included].tolist()
        if lacking:
            named = listing(lacking, _MOST_NAMED)
            notes.append(f"Contrast {name!r} is tested without subject {named}.")
    if not contrasts:
        raise InputError("The subjects share no t contrast. Fit them with the same --contrast.")
    return contrasts, notes


def peak_atlas_of(peak_atlas: str | None, fit_options: OptionsInForce) -> str | None:
    """Return the atlas that names peaks: that given now, or else the fits' if it is still there."""
    if peak_atlas:
        return peak_atlas
    earlier = fit_options[ClusterOptions].peak_atlas
    if earlier and Path(earlier).exists():
        return earlier
    return None


def _read_peak_atlas(
    options: GroupOptions, fit: Results, masked_space: MaskedSpace
) -> Atlas | None:
    """Read the atlas that names peaks, if there is one. `fit` is any of the subjects'."""
    path = peak_atlas_of(options.peak_atlas, fit.options)
    if not path:
        return None
    return read_atlas(path, masked_space.space, fit.file("mask"))


def _methods(
    study: GroupInputs, options: OptionsInForce, flips: int | None, *, is_whole: bool
) -> list[str]:
    """Return the paragraph of methods, and its references."""
    sentences = []
    if any(len(level) > 1 for subject in study.subjects for level in subject):
        sentences.append("A subject's effects from the runs of one level were averaged.")
    pools_variances = options[GroupOptions].group_variances == "equal"
    sentences += design_sentences(study.cohort, pools_variances=pools_variances)
    sentences.append(correction_sentence(options[CorrectionOptions], flips))
    return methods_of(study.inputs, study.cohort, sentences, is_whole=is_whole)


def _write_summary(
    analysis: _Analysis,
    coverage: Coverage,
    options: OptionsInForce,
    settings: Settings,
    notes: list[str],
) -> None:
    """Write the tables, methods.txt and summary.json. `settings` are the first level's."""
    study = analysis.study
    writer = analysis.writer
    for name, rows in analysis.tables.items():
        writer.add(write_records(writer.folder / f"{name}.tsv", rows))
    flips = analysis.correcting.flips(len(study.cohort.subjects))
    methods = _methods(study, options, flips, is_whole=coverage.is_whole)
    writer.text("methods.txt", "\n\n".join(methods))
    summary = GroupAnalysisSummary(
        voxels=len(analysis.masked_space.locations),
        extension=analysis.masked_space.space.extension,
        warnings=notes + timing_notes(settings, analysis.differing_contrasts()),
        cohort=replace(study.cohort, notes=()),
        terms=analysis.results,
        correction=options[CorrectionOptions],
        group_variances=options[GroupOptions].group_variances,
        permutations=flips,
        unit=unit_of(settings),
        methods=methods,
        meshes=analysis.masked_space.meshes,
        inputs=[str(results.path) for results in study.inputs],
    )
    writer.summary(summary)


def run_group(
    study: GroupInputs,
    options: OptionsInForce,
    folder: Path,
    threads: int = 1,
    progress: StageProgress = lambda *_: None,
) -> Writer:
    """Test every term for each t contrast, and write the maps, the tables and summary.json."""
    group_options = options[GroupOptions]
    correction = options[CorrectionOptions]
    contrasts, contrast_notes = _testable_contrasts(study)
    group_numbers = study.design.members.argmax(axis=0)
    coverage = Coverage.of(study.subjects, group_numbers, threads)
    meshes = group_options.surface or coverage.masked_space.meshes
    masked_space = replace(coverage.masked_space, meshes=meshes)
    correcting = CorrectionPlan.of(correction, masked_space, threads)
    first_fit = study.inputs[0]
    atlas = _read_peak_atlas(group_options, first_fit, masked_space)
    regions, region_notes = members_of_regions(
        group_options.regions, masked_space, first_fit.file("mask")
    )

    settings = Settings.of_all([results.summary.settings for results in study.inputs])
    writer = Writer(folder, {"correction": correction, "unit": unit_of(settings)})
    coverage.write(writer, group_options.anatomical)
    analysis = _Analysis(study, masked_space, correcting, atlas, regions, writer, progress)
    for contrast, label in distinct_labels(contrasts).items():
        # The effects get no name here, so that they are freed before the next are read.
        analysis.add_contrast(contrast, label, coverage.effects(contrast, threads))
        planning_maps = coverage.first_level_noise(contrast)
        if planning_maps:
            analysis.write_planning_maps(label, *planning_maps)

    coverage_notes = coverage.notes(study.cohort.subjects)
    notes = [*study.cohort.notes, *contrast_notes, *coverage_notes, *region_notes]
    _write_summary(analysis, coverage, options, settings, notes)
    return writer
