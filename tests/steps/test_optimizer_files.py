"""The files of `dmopt optimize`, against the solver called directly, and the use of a basis."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.errors import InputError
from nipype_dmopt.methods.optimizer.candidates import Candidates
from nipype_dmopt.methods.optimizer.constraints import Constraints
from nipype_dmopt.methods.optimizer.diagnostics import Performance
from nipype_dmopt.methods.optimizer.search import optimize
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.hrf import Response, canonical
from nipype_dmopt.options.optimizer import CandidateOptions, SolverOptions
from nipype_dmopt.steps.optimizer.basis import convolve_basis
from nipype_dmopt.steps.optimizer.optimize import optimize_design
from tests.helpers import read_json, read_tsv, write_tsv
from tests.methods.optimizer_cases import VOLUMES, awkward_arrays

OUT = Path("out")
DESIGN_FILES = {"design.tsv", "design.mat", "design.con", "design.json"}


def fsl_matrix(name):
    _, rows = (OUT / name).read_text().split("/Matrix\n")
    return np.loadtxt(rows.splitlines(), ndmin=2)


def test_the_files_hold_the_solution_and_each_contrasts_diagnostics():
    arrays = awkward_arrays(count=5, n_contrasts=2)
    fixed = arrays["designs"][0, :, :2]
    np.savez("candidates.npz", **arrays, fixed=fixed)
    options = SolverOptions(max_columns=3, simulations=23, seed=9)
    choice = CandidateOptions(phi_choice="A", emphasis=3.7)
    writer = optimize_design("candidates.npz", choice, options, OUT)
    tables = {"diagnostics.tsv", "diagnostics.json", "roc.tsv", "roc.json"}
    assert {path.name for path in writer.files} == DESIGN_FILES | tables

    def constrain(columns):
        return Constraints.first_columns(fixed, columns, np.eye(2))

    candidates = Candidates.of(**arrays).with_phi("A", 3.7)
    solution, objectives = optimize(candidates, constrain, 2, options)
    design = read_tsv(OUT / "design.tsv")
    about = read_json(OUT / "design.json")
    assert_allclose(design, solution.design, atol=1e-6)
    assert_allclose(fsl_matrix("design.mat"), solution.design, atol=1e-6)
    assert list(design) == about["columns"] == ["ev1", "ev2", "ev3"]
    for contrasts in (about["contrast"], about["contrasts"], fsl_matrix("design.con")):
        assert_allclose(contrasts, np.eye(2, 3), atol=1e-12)
    assert about["contrast_names"] == ["amplitude1", "amplitude2"]
    assert "amplitude2" in (OUT / "design.con").read_text()
    assert about["objective"] == pytest.approx(solution.objective)
    assert about["lower_bound"] == pytest.approx(solution.lower_bound)
    assert about["iterations"] == solution.iterations
    assert about["objective_by_columns"] == pytest.approx({"2": objectives[2], "3": objectives[3]})
    (warning,) = about["warnings"]
    assert "not central" in warning
    for sidecar in (about, read_json(OUT / "roc.json")):
        assert sidecar["inputs"] == {"candidates": "candidates.npz"}
        assert sidecar["settings"]["emphasis"] == 3.7
        assert sidecar["settings"]["simulations"] == 23

    rng = np.random.default_rng(9)
    diagnostics = []
    roc_curves = []
    for index, contrast in enumerate(np.eye(2, 3)):
        performance = Performance(candidates, solution.design, contrast, index)
        labels = {"contrast": index + 1, "candidate": [1, 2, 3, 4, 5], "phi": candidates.phi}
        simulated = performance.monte_carlo(23, rng)
        diagnostics.append(pd.DataFrame(labels | performance.table() | simulated))
        roc_curves.append(pd.DataFrame({"contrast": index + 1} | performance.roc(23, rng)))
    for name, parts in {"diagnostics.tsv": diagnostics, "roc.tsv": roc_curves}.items():
        table = read_tsv(OUT / name)
        assert list(table) == list(parts[0])
        assert_allclose(table, pd.concat(parts), atol=1e-6)


@pytest.mark.parametrize(("null_snr", "n_warnings"), [(0, 0), (0.4, 1)])
def test_any_contrast_whose_null_is_left_out_is_warned_of(null_snr, n_warnings):
    # The design has the second contrast's null, which is the first regressor, but not the first's.
    designs = awkward_arrays(count=2)["designs"][:, :, :2]
    designs[1, :, 0] = designs[0, :, 0]
    snr = [[0.7, 0.3], [0.2, null_snr]]
    np.savez("c.npz", designs=designs, snr=snr, contrast=[np.eye(2)], fixed=designs[0])
    optimize_design("c.npz", CandidateOptions(), SolverOptions(columns="2", simulations=0), OUT)
    assert len(read_json(OUT / "design.json")["warnings"]) == n_warnings


def test_the_descent_starts_from_the_given_design():
    start = np.random.default_rng(1).normal(size=(VOLUMES, 2))
    path = str(write_tsv("start.tsv", {"first": start[:, 0], "second": start[:, 1]}))
    options = SolverOptions(columns="2", solver="gradient", start_design=path, simulations=0)
    # Nothing is left to improve: the first column is the signal, and the second is unrelated.
    signal = start[:, 0] - start[:, 1] * (start[:, 0] @ start[:, 1]) / (start[:, 1] @ start[:, 1])
    np.savez("c.npz", designs=signal[None, :, None], snr=[0.7], contrast=[1], fixed=signal)
    optimize_design("c.npz", CandidateOptions(), options, OUT)
    assert_allclose(read_tsv(OUT / "design.tsv").ev2, start[:, 1], atol=1e-6)


def test_an_option_that_would_be_ignored_is_refused():
    with pytest.raises(InputError, match="--restarts needs"):
        optimize_design(None, CandidateOptions(), SolverOptions(restarts=2), OUT)


# A basis of responses

TIMES = np.linspace(0, 18, 181)
CURVES = {f"peak{peak}": np.exp(-(((TIMES - peak) / 2.7) ** 2)) for peak in (4, 6, 7, 9)}
EVENTS = {"onset": [3.1, 12.4, 20.9], "duration": [0.8, 2.2, 0.8], "trial_type": ["a", "b", "a"]}
CONDITIONS = [Condition.of("a", [3.1, 20.9], 0.8), Condition.of("b", [12.4], 2.2)]


def write_basis(weights):
    family = CandidateOptions(family_table=str(write_tsv("family.tsv", {"time": TIMES, **CURVES})))
    options = SolverOptions(columns="3", design_contrast=weights, simulations=0)
    return optimize_design(None, family, options, OUT)


def regressors_of(curves, condition, slice_time_ref):
    """Those of curves (times × any) whose unit is the height of the canonical HRF."""
    response = Response.from_samples(TIMES, canonical().peak(0.0) * curves)
    return convolve(condition, response, 1.7 * (np.arange(23) + slice_time_ref))


def test_a_family_also_gives_its_design_as_a_basis():
    writer = write_basis((1.3, -0.4))
    others = {"basis.tsv", "basis.json", "diagnostics.tsv", "diagnostics.json"}
    assert {path.name for path in writer.files} == DESIGN_FILES | others
    basis = read_tsv(OUT / "basis.tsv")
    assert_allclose(basis.pop("time"), TIMES)
    assert basis.equals(read_tsv(OUT / "design.tsv"))
    about = read_json(OUT / "design.json")
    assert about["contrast_names"] == ["amplitude"]
    assert about["inputs"].get("candidates") is None
    assert about["contrast"] == pytest.approx([1.3, -0.4, 0])
    assert read_json(OUT / "basis.json")["contrast"] == pytest.approx([1.3, -0.4, 0])


@pytest.mark.parametrize(
    ("weights", "others"), [((0.0, -1.7, 0.4), [0, 2]), ((1.3, 0.2, 0.0), [1, 2])]
)
def test_a_conditions_first_coefficient_is_the_basis_contrast(weights, others):
    write_basis(weights)
    design = convolve_basis(OUT / "basis.tsv", write_tsv("events.tsv", EVENTS), 1.7, 23, 0.2)
    assert list(design) == ["a", "a_basis_2", "a_basis_3", "b", "b_basis_2", "b_basis_3"]
    curves = read_tsv(OUT / "basis.tsv").to_numpy()[:, 1:]
    mixtures = np.array([[0.7, -0.2, 1.1], [-0.5, 0.9, 0.3]])
    signal = np.zeros(23)
    expected = []
    for condition, mixture in zip(CONDITIONS, mixtures, strict=True):
        signal += regressors_of(curves, condition, 0.2) @ mixture
        expected += [mixture @ weights, *mixture[others]]
    assert_allclose(design @ expected, signal, atol=1e-9)


def test_without_a_sidecar_any_curves_stay_as_they_are_and_are_sampled_at_mid_tr():
    curves = np.column_stack([CURVES["peak4"], -CURVES["peak9"]])
    basis = write_tsv("basis.tsv", {"time": TIMES, "rise": curves[:, 0], "dip": curves[:, 1]})
    design = convolve_basis(basis, write_tsv("events.tsv", EVENTS), tr=1.7, volumes=23)
    expected = [regressors_of(curves, condition, 0.5) for condition in CONDITIONS]
    assert_allclose(design, np.hstack(expected), atol=1e-9)


def test_conditions_that_no_fit_could_tell_apart_still_get_their_regressors():
    basis = write_tsv("basis.tsv", {"time": TIMES, **CURVES})
    events = write_tsv("events.tsv", {"onset": 3.1, "duration": 0.8, "trial_type": ["a", "b"]})
    design = convolve_basis(basis, events, tr=1.7, volumes=23)
    assert_allclose(design.a, design.b)
