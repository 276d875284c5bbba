"""What a plan takes from a pilot run, and from an earlier study."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt import InputError
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.io.stored.groups import GroupAnalysisSummary, TermResult
from nipype_dmopt.io.stored.records import write_record
from nipype_dmopt.io.stored.responses import Cohort
from nipype_dmopt.methods.effective.regressor import gls_efficiency
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.options.effective import PlanOptions, ThresholdOptions
from nipype_dmopt.options.first_level import NoiseOptions
from nipype_dmopt.options.group import CorrectionOptions
from nipype_dmopt.simulate.noise import ar1_noise
from nipype_dmopt.steps.effective.earlier import SELECTED, read_earlier
from nipype_dmopt.steps.effective.pilot import pilot_noise
from tests.helpers import write_image, write_tsv

from .planned_run import (
    CONDITIONS,
    NOISE,
    RHO,
    ROWS,
    TR,
    assert_has,
    events_file,
    mean_peak,
    ordinary_design,
    padded,
    plan_of,
    plan_of_matrix,
    planned_fit,
    power_at,
    rows_of,
    trial_error,
)

PILOT_TR = 2.25
PILOT_VOLUMES = 61
IN_PILOT = np.arange(30) % 7 != 3
PILOT_DESIGN = build_design(Experiment.plain(CONDITIONS, PILOT_TR, PILOT_VOLUMES), "derivative")


def pilot_signal():
    """Volumes × voxels, with a response, a noisy volume, and another noise in each voxel."""
    noise = ar1_noise(np.random.default_rng(0), (PILOT_VOLUMES, 30), 0.45)
    noise[23] *= 5
    return 700 + noise * np.geomspace(2, 11, 30) + 60 * PILOT_DESIGN.matrix[:, 1:2]


def write_pilot(tr=PILOT_TR):
    series = pilot_signal().T.reshape(5, 3, 2, -1, order="F")
    return write_image(Path("pilot.nii"), series, tr)


@pytest.fixture
def pilot():
    """The options that name a pilot's files."""
    mask = write_image(Path("mask.nii"), IN_PILOT.reshape(5, 3, 2, order="F"))
    return {"pilot": write_pilot(), "pilot_mask": mask, "pilot_events": events_file()}


@pytest.mark.parametrize(("noise_model", "tr"), [("spectral", TR), ("ar1", None)])
def test_a_pilots_noise_is_that_of_its_fit_in_the_mask(pilot, noise_model, tr):
    options = NoiseOptions(noise_model=noise_model)
    signal = pilot_signal()[:, IN_PILOT]
    fit = fit_glm(100 * signal / signal.mean(axis=0), PILOT_DESIGN, options)
    volume_weights = fit.model.weighting.volumes
    variance = np.median(fit.noise.variance) / volume_weights.mean()
    starts = fit.model.bands.members.argmax(axis=1) / (2 * PILOT_VOLUMES * PILOT_TR)

    spectrum, rho = pilot_noise(PlanOptions(**pilot), tr, options)
    assert volume_weights.min() < 0.3
    assert_allclose(spectrum.power, variance * fit.mean_spectrum(), 1e-3)
    assert rho == pytest.approx(np.median(fit.lag1) ** ((tr or PILOT_TR) / PILOT_TR), rel=1e-3)
    assert spectrum.tr == spectrum.locations.tr == PILOT_TR
    assert spectrum.tempered is (noise_model == "spectral")
    assert_allclose(spectrum.locations.variance, fit.noise.variance, 1e-3)
    assert_allclose(spectrum.locations.lag1, fit.lag1, atol=1e-3)
    assert_allclose(spectrum.uncertainty.starts, starts)
    assert_allclose(spectrum.uncertainty.log_covariance, fit.model.log_covariance, atol=1e-4)
    assert spectrum.uncertainty.dof == PILOT_VOLUMES - len(PILOT_DESIGN.names)


@pytest.mark.parametrize(
    ("in_header", "unit", "in_sidecar", "expected"),
    [(0, "sec", None, TR), (1, "unknown", None, TR), (0, "sec", 2.9, 2.9)],
)
def test_a_pilot_has_the_planned_tr_unless_it_states_one(in_header, unit, in_sidecar, expected):
    image = nib.load(write_pilot(in_header))
    image.header.set_xyzt_units("mm", unit)
    image.to_filename("sub-1_task-x_bold.nii")
    if in_sidecar:
        Path("sub-1_task-x_bold.json").write_text(json.dumps({"RepetitionTime": in_sidecar}))
    options = PlanOptions(pilot="sub-1_task-x_bold.nii")
    spectrum, _ = pilot_noise(options, TR, NoiseOptions(noise_model="ols"))
    assert spectrum.tr == expected


def test_a_plan_with_a_pilot_has_the_errors_that_the_fit_would_report(pilot):
    spectrum, rho = pilot_noise(PlanOptions(**pilot), TR, NoiseOptions())
    noise = np.sqrt(np.mean(spectrum.power[1:]))
    plan = plan_of(**pilot, noise=None, autocorrelation=None, trial_effect=0.9)
    assert plan.pilot_spectrum is True
    assert_has(plan.settings.options.values(), {"noise": noise, "autocorrelation": rho})

    design = ordinary_design()
    for name, row in rows_of(plan).items():
        rank = len(ROWS[name])
        efficiency = gls_efficiency(
            design.matrix, padded(ROWS[name], design), 0, None, spectrum, TR
        )
        fit = planned_fit(ROWS[name], design, spectrum.weighting(design.kept, TR))
        factors = efficiency.error**2 / np.diag(fit.covariance)
        assert factors.min() > 1.001
        error = trial_error(ROWS[name], factors.mean() * fit.covariance, noise)
        assert row["trial_error"] == pytest.approx(error)
        if rank == 1:
            assert row["efficiency"] == pytest.approx(efficiency.d[0])

        errors = np.sqrt(spectrum.locations.variances(fit, TR))
        # The middles of a hundred equal shares of the voxels.
        ratios = np.percentile(errors / np.median(errors), np.linspace(0.5, 99.5, 100))
        expected = {
            "required_in_quietest_tenth": row["required_trial_effect"] * np.percentile(ratios, 10),
            "required_in_noisiest_tenth": row["required_trial_effect"] * np.percentile(ratios, 90),
            "power_over_locations": power_at(0.9 / error / ratios, fit.dof, rank).mean(),
        }
        assert_has(row, expected)


def test_a_ready_design_without_a_tr_is_planned_at_the_pilots(pilot):
    path = str(write_tsv("ready.tsv", {"x": ordinary_design().matrix[:, 0]}))
    values = pilot | {"autocorrelation": None, "noise_model": "ar1"}
    (without_tr,) = plan_of_matrix(path, **values).rows
    (at_the_pilots,) = plan_of_matrix(path, **values, tr=PILOT_TR).rows
    assert without_tr == pytest.approx(at_the_pilots)


def test_a_sweep_uses_the_pilots_spectrum_too(pilot):
    values = {"autocorrelation": None, "noise_model": "ar1", "contrasts": "b"}
    plan = plan_of(**pilot, **values, sweep="high-pass", sweep_values=[128])
    assert plan.pilot_spectrum
    assert plan.sweep[0]["trial_error"] == pytest.approx(plan.rows[0]["trial_error"])


@pytest.mark.parametrize(("rho", "convention"), [(RHO, "gls"), (None, "feat")])
def test_a_given_correlation_and_feats_convention_make_the_pilots_noise_ar1(pilot, rho, convention):
    _, pilots_rho = pilot_noise(PlanOptions(**pilot), TR, NoiseOptions(noise_model="ar1"))
    plan = plan_of(**pilot, noise_model="ar1", autocorrelation=rho, convention=convention)
    without_pilot = plan_of(autocorrelation=rho or pilots_rho, convention=convention)
    assert plan.pilot_spectrum is False
    assert plan.settings.options[ThresholdOptions].noise == NOISE
    assert plan.rows[1] == pytest.approx(without_pilot.rows[1])


# An earlier study, whose first location is outside its mask.

EARLIER_MAPS = {
    "z": np.array([0, 3.9, -5.2, -4.1, 0.3, -3.6, -1.2, 4.4]),
    "effect": np.array([0, 0.8, -1.9, -1.3, 0.1, -0.4, -0.2, 1.1]),
    "variance": np.array([0, 0.04, 0.21, 0.09, 0.11, 0.05, 0.03, 0.06]),
    "within_variance": np.array([0, 0.1, 0.3, 0.2, 0.9, 0.15, 0.7, 0.25]),
    "noise": np.array([0, 0.6, 0.9, 1.4, 0.5, 0.7, 1.1, 0.8]),
}
# The mean of the means of 3 and 5 subjects has this share of one subject's variance.
VARIANCE_SHARE = (1 / 3 + 1 / 5) / 4
TERM = TermResult(
    contrast="d",
    term="mean",
    folder="of-d",
    effects=["mean"],
    kind="t",
    dof=6,
    subjects=8,
    survivors=5,
    peak_z=-5.2,
    peak="0, 0, 0",
    least_corrected_p=0.001,
)


def write_map(path, values):
    return str(write_image(Path(path), np.reshape(values, (2, 2, 2), order="F")))


def write_earlier(unit="% signal change", threshold=3.0):
    write_map("earlier/mask.nii", np.arange(8) > 0)
    z = EARLIER_MAPS["z"]
    for name, values in (EARLIER_MAPS | {"thresholded_z": z * (abs(z) > threshold)}).items():
        write_map(f"earlier/of-d/{name}.nii", values)
    summary = GroupAnalysisSummary(
        voxels=7,
        extension=".nii",
        warnings=[],
        cohort=Cohort(list("12345678"), list("xyyxyxyy"), {}, []),
        terms=[TERM, replace(TERM, term="groups", folder="between-groups")],
        correction=CorrectionOptions(),
        group_variances="unequal",
        permutations=None,
        unit=unit,
        methods=[],
        meshes=(),
        inputs=[],
    )
    write_record(Path("earlier/summary.json"), summary)


def figures_at(locations):
    used = {name: values[locations] for name, values in EARLIER_MAPS.items()}
    between = np.mean(used["variance"]) / VARIANCE_SHARE - np.mean(used["within_variance"])
    return {
        "effect": abs(np.median(used["effect"])),
        "between_sd": np.sqrt(max(between, 0)),
        "noise": np.median(used["noise"]),
    }


def test_without_a_mask_an_earlier_study_gives_what_passed_with_the_peaks_sign():
    write_earlier()
    assert_has(vars(read_earlier("earlier", "d", None)), figures_at([2, 3, 5]))


@pytest.mark.parametrize("locations", [[1, 2, 7], [4, 6]])
def test_a_mask_chooses_among_the_locations_that_an_earlier_study_tested(locations):
    write_earlier()
    mask = write_map("region.nii", np.isin(np.arange(8), [0, *locations]))
    assert_has(vars(read_earlier("earlier", "d", mask)), figures_at(locations))


@pytest.mark.parametrize(
    ("study", "folder", "contrast", "words"),
    [
        ({}, "earlier/of-d", "d", "of-d holds no results of 'dmopt group'"),
        ({}, "earlier", "b", "no contrast 'b', only 'd'"),
        ({"unit": "arbitrary units"}, "earlier", "d", "in earlier are not in percent"),
        ({"threshold": 9.0}, "earlier", "d", "No location of 'd' in earlier"),
    ],
)
def test_an_earlier_study_that_cannot_serve_is_refused(study, folder, contrast, words):
    write_earlier(**study)
    with pytest.raises(InputError, match=words):
        read_earlier(folder, contrast, None)


def test_a_mask_on_another_grid_than_the_earlier_study_is_refused():
    write_earlier()
    mask = write_image(Path("region.nii"), np.ones((4, 2, 1)))
    with pytest.raises(InputError, match=r"region.nii is not on the same grid as \S*mask.nii"):
        read_earlier("earlier", "d", str(mask))


@pytest.mark.parametrize(
    ("given", "has_mask", "is_warned"),
    [
        ({"subjects": 9}, False, True),
        ({"noise": NOISE, "between_sd": 0}, True, False),
        ({"trial_effect": 0.9}, False, False),
    ],
)
def test_an_earlier_study_supplies_in_a_trials_unit_what_was_not_given(given, has_mask, is_warned):
    write_earlier()
    figures = figures_at([2, 3, 5])
    mask = None
    if has_mask:
        figures = figures_at([1, 2, 7])
        mask = write_map("region.nii", np.isin(np.arange(8), [1, 2, 7]))
    values = {"contrasts": "d=2*a-b", "noise": None, "earlier": "earlier", "earlier_mask": mask}
    plan = plan_of(**values | given)

    peak = mean_peak(ROWS["d"][0])
    covariance = planned_fit(ROWS["d"], ordinary_design()).covariance
    expected = {
        "trial_effect": given.get("trial_effect", peak * figures["effect"]),
        "between_sd": given.get("between_sd", peak * figures["between_sd"]),
        "trial_error": trial_error(ROWS["d"], covariance, given.get("noise", figures["noise"])),
    }
    assert_has(plan.rows[0], expected)
    assert (SELECTED in plan.warnings) == is_warned
