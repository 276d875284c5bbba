"""The BIDS app's maps across subjects, and the words that go with any group test."""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from nipype_dmopt.errors import InputError
from nipype_dmopt.inference.design import Hypothesis
from nipype_dmopt.io.images.spaces import MaskedSpace, NamedRegions
from nipype_dmopt.io.stored.provenance import RunFiles, Settings
from nipype_dmopt.io.stored.records import plain
from nipype_dmopt.io.stored.responses import Cohort
from nipype_dmopt.io.stored.results import Writer
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import BasisOptions, DataOptions
from nipype_dmopt.options.group import CorrectionOptions
from nipype_dmopt.steps.group.one_sample import one_sample
from nipype_dmopt.steps.group.statistics import (
    CorrectionPlan,
    GroupTest,
    across_subjects,
    write_test,
)
from nipype_dmopt.steps.group.wording import design_sentences, methods_of, timing_notes, unit_of
from tests.helpers import read_json, read_tsv
from tests.reference.test_written_group import cluster_masses, family_wise_p, flipped_t

from .made_up_fits import (
    FACTS,
    GRID,
    SIZE,
    assert_fields,
    assert_notes,
    entry,
    flat_map,
    sidecar,
    write_fit,
)

EFFECTS = np.random.default_rng(0).normal(np.linspace(-3, 2, SIZE), 1, (7, SIZE))
SOME = MaskedSpace(GRID, np.arange(1, SIZE))


def test_each_t_contrast_that_two_subjects_have_is_tested():
    fits = []
    for number, effects in enumerate(EFFECTS[:5]):
        entries = [entry("any", kind="F"), entry("go left")]
        entries += [entry("lone")] * (number == 0) + [entry("pair")] * (number in (1, 3))
        maps = {"go left": effects, "pair": -effects}
        mask = np.arange(SIZE) > 5 * (number == 4)
        warning = "Optimistic." * (number == 2)
        fits.append(write_fit(f"sub-{number}", maps, mask=mask, entries=entries, warning=warning))
    one_sample(fits, 0.2, Path("out"))

    values = EFFECTS[:5, 1:].copy()
    values[4, :5] = np.nan
    test = stats.ttest_1samp(values, 0, nan_policy="omit")
    assert_allclose(flat_map("out/contrast-goLeft_stat-t_statmap")[1:], test.statistic, 1e-4)
    pair = stats.ttest_1samp(-EFFECTS[[1, 3], 1:], 0)
    assert_allclose(flat_map("out/contrast-pair_stat-t_statmap")[1:], pair.statistic, 1e-3)
    summary = read_json("out/summary.json")
    everyone, two = summary["contrasts"]
    survivors = np.sum(stats.false_discovery_control(test.pvalue) <= 0.2)
    assert_fields(everyone, name="go left", label="goLeft", subjects=5, survivors=survivors)
    assert_fields(two, name="pair", kind="t", subjects=2, dof=1)
    inputs = [str(fit.path) for fit in fits]
    assert_fields(summary, subjects=5, voxels=SIZE - 1, extension=".nii.gz", inputs=inputs)
    assert_fields(sidecar("out/mask"), inputs=inputs, settings=summary["settings"])
    assert summary["settings"]["fdr"] == 0.2
    assert summary["settings"]["first_level"]["tr"] == 1.7
    causes = "Optimistic", "'sub-4' (78%)", "'any' is not", "'lone' is not", "Only 2 of 5 subjects"
    assert_notes(summary["warnings"], *causes)
    for words in ("5 subjects", "one-sample t tests", "rate of 0.2 ", "some subjects lacked"):
        assert words in summary["methods"][0]


def test_subjects_who_all_have_everything_get_no_warning():
    fits = [write_fit(f"sub-{number}", {"a": EFFECTS[number]}) for number in range(2)]
    one_sample(fits, 0.2, Path("out"))
    summary = read_json("out/summary.json")
    assert not summary["warnings"]
    assert "lacked" not in summary["methods"][0]
    with pytest.raises(InputError, match="needs two subjects, and there is only .*sub-0"):
        one_sample(fits[:1], 0.2, Path("out"))


@pytest.mark.parametrize(("kind", "rank", "intent"), [("t", 1, (11,)), ("F", 3, (3, 11))])
def test_a_written_test_is_two_sided_for_t_and_one_sided_for_f(kind, rank, intent):
    z = np.linspace(-4.1, 3.3, SIZE - 1)
    corrected_p = np.arange(1, SIZE) / 50
    maps = {kind: 2 * z, "z": z, "p": stats.norm.sf(z)}
    test = GroupTest(kind, maps, 11.0, rank, corrected_p=corrected_p)
    correction = CorrectionOptions(correction="max", fdr=0.03, fwe_alpha=0.08)
    written = write_test(Writer(Path("out"), {}), SOME, "go left", "go", test, 14, correction)

    p = {"t": 2 * stats.norm.sf(np.abs(z)), "F": stats.norm.sf(z)}[kind]
    survives = stats.false_discovery_control(p) <= 0.03
    facts = {"contrast": "go left", "dof": 11, "fdr_threshold": np.abs(z[survives]).min()}
    expected = {f"stat-{name}": (name, values) for name, values in maps.items()}
    expected["stat-z_desc-fdr"] = "z", z * survives
    expected["stat-p_desc-fwe"] = "p", corrected_p
    for name, (statistic, values) in expected.items():
        stem = f"out/contrast-go_{name}_statmap"
        assert_allclose(flat_map(stem), [statistic == "p", *values], 1e-6)
        assert_fields(sidecar(stem), statistic=statistic, **facts)
    header = nib.load(f"out/contrast-go_stat-{kind}_statmap.nii.gz").header
    assert header.get_intent()[1] == intent
    assert plain(written) == facts | {
        "name": "go left",
        "label": "go",
        "kind": kind,
        "subjects": 14,
        "survivors": survives.sum(),
        "correction": plain(correction),
        "family_wise": 4,
    }


def test_regions_get_a_table_and_no_survivor_gives_no_threshold():
    regions = MaskedSpace(NamedRegions(("left", "right")), np.arange(2))
    test = GroupTest("t", {"z": np.array([0.3, -0.8])}, 11.0)
    write_test(Writer(Path("out"), {}), regions, "go left", "go", test, 12, CorrectionOptions())
    assert_allclose(read_tsv("out/contrast-go_statmap.tsv").z, [0.3, -0.8])
    assert_fields(sidecar("out/contrast-go_statmap"), contrast="go left", fdr_threshold=None)
    assert sidecar("out/contrast-go_stat-z_statmap")["rank"] == 1


def test_clusters_form_at_the_p_that_was_asked_for():
    options = CorrectionOptions(correction="cluster", cluster_threshold=0.03)
    plan = CorrectionPlan.of(options, MaskedSpace(GRID, np.arange(SIZE)))
    test = across_subjects(EFFECTS[:, None], Hypothesis.of_the_mean(7), correcting=plan)
    threshold = stats.t.isf(0.03 / 2, 6)
    masses = [cluster_masses(GRID.unflatten(t), threshold) for t in flipped_t(EFFECTS)]
    assert_allclose(GRID.unflatten(test.corrected_p), family_wise_p(np.array(masses)))


def test_random_flips_follow_their_seed_and_number():
    def corrected_p(seed):
        plan = CorrectionPlan(CorrectionOptions(correction="max", permutations=23, seed=seed))
        assert plan.flips(7) == 23
        return across_subjects(EFFECTS[:, None], Hypothesis.of_the_mean(7), "t", plan).corrected_p

    assert_allclose(23 * corrected_p(3), np.round(23 * corrected_p(3)))
    assert_array_equal(corrected_p(3), corrected_p(3))
    assert not np.allclose(corrected_p(3), corrected_p(4))


def test_the_subjects_that_are_counted_for_sign_flips_are_the_rows_owners():
    plan = CorrectionPlan(CorrectionOptions(correction="max"))
    owners = np.array([0, 0, 1, 2, 3, 4, 4])
    with pytest.raises(InputError, match="needs 6, not 5. Use --correction fdr"):
        across_subjects(EFFECTS[:, None], Hypothesis.of_the_mean(7), "t", plan, owners)


def settings_of(*options, method="canonical"):
    return Settings(OptionsInForce(*options), [replace(FACTS, method=method)])


def test_the_unit_follows_the_scaling_and_who_made_the_regressors():
    assert unit_of(settings_of()) == "% if sustained"
    assert unit_of(settings_of(method="given")) == "% per unit of regressor"
    assert unit_of(settings_of(DataOptions(scaling="none"), method="given")) == "data units"


def test_timing_is_blamed_only_under_one_response_for_all_locations():
    (note,) = timing_notes(settings_of(), ["a", "b"])
    for words in ("'a', 'b' differs", "the same everywhere", "can cause this", "tells the two"):
        assert words in note
    assert not timing_notes(settings_of(), [])
    assert not timing_notes(settings_of(method="local"), ["a"])
    assert not timing_notes(settings_of(BasisOptions(infusion=(80, 100))), ["a"])


GROUPS = {"groups": [*"xy"]}
AGES = {"covariates": {"age": [20, 30]}}
SESSIONS = {"within": ["pre", "post"]}


@pytest.mark.parametrize(
    ("design", "pools", "causes"),
    [
        (AGES, True, ["with a mean and a slope for each covariate."]),
        (GROUPS, True, ["with a mean for each group.", "groups shared one variance"]),
        (GROUPS | AGES, False, ["group and a slope", "Each group had its own variance"]),
        (SESSIONS, False, ["with a mean.", "changes from its first level, for its own effect."]),
        (
            GROUPS | SESSIONS,
            False,
            ["least squares", "own effect and its interaction with the groups.", "Welch"],
        ),
    ],
)
def test_the_methods_describe_each_part_of_the_design(design, pools, causes):
    cohort = replace(Cohort([*"cd"], (), {}, ()), **design)
    assert_notes(design_sentences(cohort, pools_variances=pools), *causes, "were two-sided")


@pytest.mark.parametrize(("fewest_voxels", "are_weighted"), [(9000, True), (3, False)])
def test_the_methods_describe_the_first_level_of_all_subjects(fewest_voxels, are_weighted):
    fits = [
        write_fit("one", voxels=fewest_voxels),
        write_fit("two", voxels=9500, inputs=(RunFiles(),) * 3, facts=[{"tr": 2.2}]),
    ]
    paragraph, *_ = methods_of(fits, Cohort([*"cd"], (), {}, ()), ["Tested so."], is_whole=True)
    for words in ("2 subjects. Each run was", "model. The TR was 1.7 to 2.2 s", "1 to 3 runs"):
        assert words in paragraph
    assert paragraph.endswith("Tested so.")
    assert ("Volumes were weighted" in paragraph) == are_weighted
