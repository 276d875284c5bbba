"""DesignOptimizer over any candidates, against the paper, other solvers and simulation."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

from benchmarks import optimizer as paper
from nipype_dmopt import DesignOptimizer, convolve_basis
from nipype_dmopt.methods.optimizer.candidates import Candidates
from nipype_dmopt.methods.optimizer.diagnostics import Performance
from nipype_dmopt.methods.optimizer.direct import solve_direct
from nipype_dmopt.methods.optimizer.problem import objective
from nipype_dmopt.model.events import convolve
from nipype_dmopt.model.families import half_cosines
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.model.infusion import ramp
from nipype_dmopt.steps.simulate import write_image
from tests.helpers import assert_refused, read_json, read_tsv, run, statmap, succeed, write_tsv

TEST_A = {"designs": paper.delayed(50), "snr": [1, 0.5], "contrast": [1, 0], "fixed": paper.BASE}


def optimize(*flags, call=succeed, **arrays):
    np.savez("c.npz", **{k: v for k, v in (TEST_A | arrays).items() if v is not None})
    return call("optimize", "--candidates", "c.npz", "--out", "out", "--no-report", *flags)


def test_table_two():
    optimize("--columns", 4)
    about, design = read_json("out/design.json"), read_tsv("out/design.tsv").to_numpy()
    assert about["lower_bound"] <= about["objective"] == pytest.approx(2.693467, rel=0.005)
    assert about["contrast"] == [1, 0, 0, 0]
    np.testing.assert_allclose(design[:, :2], paper.BASE, atol=1e-12)
    assert objective(paper.fifty().problem(), design, np.eye(4, 1))[0] == pytest.approx(
        about["objective"]
    )
    optimize("--columns", 4, "--free-contrast")
    about = read_json("out/design.json")
    assert about["objective"] == pytest.approx(0.265484, rel=0.005)
    assert about["contrast"][:2] == pytest.approx([0.735, 0.479], abs=0.005)


def test_the_papers_examples():
    figures = list(paper.examples().values())
    for ours, theirs in zip(
        figures[:3], [(0.12, 0.096), (0.03, 0.345), (0.055, 0.195)], strict=True
    ):
        assert ours == pytest.approx(theirs, rel=0.06)
    assert figures[3] == pytest.approx((0.02, 0.32, 0.05), rel=0.12)
    assert figures[5] == pytest.approx((5, 0.075, 0.107), rel=0.12)
    assert figures[7][1:] == pytest.approx((0.0057, 5.70), rel=0.05)  # at the fitted k
    assert figures[8] == (3,)


@pytest.mark.parametrize("seed", range(3))
def test_the_objective_is_equation_25_and_has_its_gradient(seed):
    (candidates, rules), rng = paper.random_problem(seed), np.random.default_rng(9)
    problem, p = candidates.problem(), rules.columns
    z, c = rng.normal(size=(problem.volumes, p)), rng.normal(size=(p, problem.targets.shape[1]))
    inverse, total = np.linalg.inv(z.T @ z), 0.0
    for x, snr, contrasts, w, phi in zip(*list(vars(candidates).values())[:5], strict=True):
        h = x @ snr
        inflation = 1 + h @ (h - z @ inverse @ z.T @ h) / (len(z) - p)
        for ours, theirs in zip(c.T, contrasts, strict=True):
            total += w * (
                2 * phi * ours @ inverse @ ours * inflation
                + (2 - 2 * phi) * (ours @ inverse @ z.T @ h - theirs @ snr) ** 2
            )
    value, by_z, by_c = objective(problem, z, c)
    assert value == pytest.approx(total)
    np.testing.assert_allclose(
        by_z.ravel(),
        approx_fprime(z.ravel(), lambda v: objective(problem, v.reshape(z.shape), c)[0]),
        atol=1e-4,
    )
    np.testing.assert_allclose(
        by_c.ravel(),
        approx_fprime(c.ravel(), lambda v: objective(problem, z, v.reshape(c.shape))[0]),
        atol=1e-4,
    )


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.slow
def test_random_problems(seed):
    candidates, rules = paper.random_problem(seed)
    solution = solve_direct(candidates.problem(), rules)
    best = paper.peers_best(candidates, rules, seed, 1)
    np.testing.assert_allclose(solution.design @ rules.mixing, rules.fixed, atol=1e-8)
    np.testing.assert_allclose(rules.rules @ solution.contrasts, rules.values, atol=1e-8)
    assert objective(candidates.problem(), solution.design, solution.contrasts)[0] == pytest.approx(
        solution.objective, rel=1e-7
    )
    assert solution.objective <= best * (1 + 1e-4)
    assert solution.lower_bound <= best * (1 + 1e-9)


def test_diagnostics_agree_with_monte_carlo():
    candidates, rules = paper.random_problem(1)
    solution, rng = solve_direct(candidates.problem(), rules), np.random.default_rng(0)
    performance = Performance(candidates, solution.design, solution.contrasts[:, 0])
    table, simulated = performance.table(), performance.monte_carlo(20_000, rng)
    data = candidates.signals[:, :1] + rng.normal(size=(len(solution.design), 20_000))
    beta, squares = np.linalg.lstsq(solution.design, data)[:2]
    estimates, variance = solution.contrasts[:, 0] @ beta, squares / performance.dof
    unscaled = (
        solution.contrasts[:, 0]
        @ np.linalg.inv(solution.design.T @ solution.design)
        @ solution.contrasts[:, 0]
    )
    best = np.linalg.inv(candidates.designs[0].T @ candidates.designs[0])[0, 0]
    assert estimates.mean() == pytest.approx(
        table["target"][0] * (1 + table["contrast_bias"][0]), abs=0.01
    )
    assert variance.mean() == pytest.approx(1 + table["variance_bias"][0], rel=0.01)
    assert variance.mean() * unscaled / best == pytest.approx(
        1 + table["variance_change"][0], rel=0.01
    )
    assert simulated["simulated_t"][0] == pytest.approx(
        np.mean(estimates / np.sqrt(variance * unscaled)), abs=0.04
    )
    assert (np.abs(simulated["simulated_t"]) >= np.abs(table["t_bound"]) - 0.02).all()


def test_roc_curves_follow_the_non_central_t():
    candidates = Candidates.of(paper.BASE[None], [0.2, 0.5], [1, 0])
    roc = Performance(candidates, paper.BASE, np.array([1.0, 0])).roc(
        20_000, np.random.default_rng(0)
    )
    expected_t = 0.2 / np.sqrt(np.linalg.inv(paper.BASE.T @ paper.BASE)[0, 0])
    thresholds = stats.t.isf(roc["false_positive_rate"][5:-5], 596)
    np.testing.assert_allclose(
        roc["true_positive_rate_2x"][5:-5], stats.nct.sf(thresholds, 596, 2 * expected_t), atol=0.02
    )


@pytest.mark.parametrize(("choice", "k"), [("A", 1000), ("B", 100)])
def test_phi_balances_the_terms_of_equations_52_and_54(choice, k):
    candidates = paper.fifty().with_phi(choice)
    phi, size = candidates.phi, np.abs(candidates.targets[:, 0])
    bias = (2 - 2 * phi) * size**2
    np.testing.assert_allclose(
        bias if choice == "A" else np.sqrt(bias), k * 2 * phi * candidates.best_variance[:, 0]
    )
    assert (paper.study().phi[-3:] > 0).all()


@pytest.mark.parametrize(
    "start", [[], ["--start", "random"], ["--start-design", "start.tsv"]], ids=str
)
def test_algorithm_one_from_each_start(start):
    write_tsv(
        "start.tsv",
        {
            f"c{i}": column
            for i, column in enumerate([*paper.BASE.T, *paper.delayed(50)[[20, 45], :, 0]])
        },
    )
    optimize("--columns", 4, "--solver", "gradient", *start)
    assert read_json("out/design.json")["objective"] == pytest.approx(2.693467, rel=0.005)


def test_columns_by_algorithms_two_and_three():
    for flags in (
        [],
        ["--solver", "gradient", "--start", "random", "--restarts", 3, "--max-columns", 4],
    ):
        optimize("--columns", "auto", *flags)
        assert read_tsv("out/design.tsv").shape[1] == 3
    optimize("--columns", "auto", designs=paper.BASE[None], snr=[[1, 0.5]])  # no column can help
    assert read_tsv("out/design.tsv").shape[1] == 2


def test_general_constraints_and_several_contrasts_from_a_file():
    mixing, rule = np.array([[1.0], [1], [0]]), np.array([[1.0, -1, 0]])
    optimize(
        "--columns",
        4,
        fixed=None,
        A=mixing,
        B=paper.BASE[:, :1],
        C=rule,
        d=[[1, 0]],
        contrast=np.eye(2)[None],
        snr=np.random.default_rng(0).normal(size=(50, 2)),
    )
    np.testing.assert_allclose(
        read_tsv("out/design.tsv").to_numpy()[:, :3] @ mixing, paper.BASE[:, :1], atol=1e-9
    )
    np.testing.assert_allclose(
        np.array(read_json("out/design.json")["contrast"])[:, :3] @ rule.T, [[1], [0]], atol=1e-9
    )


def test_leaving_out_the_null_model_is_warned_of():
    assert "not central" not in optimize("--columns", 3).err
    assert "not central" in optimize("--columns", 3, fixed=None).err


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    ("flags", "arrays", "cause"),
    [
        (["--columns", 1], {}, "too few"),
        (["--columns", 598], {}, "too many"),
        (["--emphasis", 3], {}, "needs --phi-choice"),
        (["--columns", "some"], {}, "whole number"),
        ([], {"designs": np.array([Trap()])}, "pickled"),
        ([], {"designs": np.full((2, 598, 2), np.nan)}, "not finite"),
        ([], {"snr": np.ones((7, 2))}, "'snr' has the shape"),
        ([], {"phi": np.full(50, 2.0)}, "'phi'"),
        ([], {"snr": [0, 1]}, "null"),
        ([], {"contrast": None}, "lacks 'contrast'"),
        ([], {"fixed": paper.BASE[:, [0, 0]]}, "collinear"),
        ([], {"fixed": paper.BASE[:9]}, "'fixed' has the shape"),
        ([], {"fixed": None, "A": np.ones((2, 2)), "B": paper.BASE}, "contradict"),
        (["--columns", 3], {"fixed": None, "contrast": np.eye(2)[None]}, "repeat each other"),
        ([], {"C": np.ones((2, 2)), "d": [1, 2]}, "contradict"),
    ],
)
def test_refusals(flags, arrays, cause):
    assert_refused(optimize(*flags, call=run, **arrays), cause)
    assert not Path("unpickled").exists()
    assert not Path("out").exists()


def test_a_pickle_is_not_an_npz():
    Path("c.npz").write_bytes(pickle.dumps(Trap()))
    assert_refused(run("optimize", "--candidates", "c.npz", "--out", "out"), "not an .npz")
    assert not Path("unpickled").exists()


def test_ready_families_through_the_interface():
    write_tsv("base.tsv", {"drift": paper.BASE[:, 1], "ramp": paper.BASE[:, 0]})
    table = (
        DesignOptimizer(base_design="base.tsv", shift_column="ramp", shifts=[1, 50], columns=4)
        .run()
        .outputs
    )
    ramps = (
        DesignOptimizer(
            ramp=[598, 115, 168], shifts=[1, 180], columns=6, phi_choice="A", simulations=0
        )
        .run()
        .outputs
    )
    assert table.lower_bound <= table.objective
    diagnostics = read_tsv(ramps.diagnostics_file)
    assert len(diagnostics) == 723
    assert diagnostics.variance_change[:720].mean() == pytest.approx(5.70, rel=0.1)


def test_an_optimised_basis_measures_amplitude_for_any_events(study):
    succeed(
        "optimize",
        "--family",
        "half-cosine",
        "--candidate-snr",
        10,
        "--columns",
        6,
        "--out",
        "out",
        "--no-report",
    )
    design = convolve_basis("out/basis.tsv", study.events[0], 2.0, 100)
    signals = convolve(
        study.conditions[0][0], half_cosines(), np.arange(100) * 2.0 + 1
    ) * canonical().peak(0)
    gains = np.linalg.lstsq(design, signals)[0][0]
    assert design.shape == (100, 12)
    assert gains.std() < 0.1 * gains.mean()
    assert gains.mean() == pytest.approx(1, abs=0.1)


def test_a_delayed_infusion_keeps_its_sign():
    rng, delays, index = np.random.default_rng(0), np.arange(0, 181, 20), np.arange(598)
    signals = np.array([4 * ramp(index, 115 + delay, 168) + 0.5 * index / 598 for delay in delays])
    write_image(
        Path("bold.nii"), 100 + signals[:, None, None] + rng.normal(size=(10, 20, 1, 598)), 2.5
    )
    base = ramp(index, 115, 168)
    write_tsv(
        "naive.tsv", {"infusion": base, "drift": index / 598, "derivative": np.gradient(base)}
    )
    common = ["fit", "--bold", "bold.nii", "--no-report", "--scaling", "none"]
    succeed(*common, "--design", "naive.tsv", "--out", "naive")
    succeed(*common, "--infusion", 288.75, 420, "--infusion-delays", 0, 450, "--out", "out")
    assert (statmap("naive", "infusion", "effect").mean(axis=1) < 0).sum() >= 2
    assert (statmap("out", "infusion", "t") > 0).all()
    np.testing.assert_allclose(statmap("out", "infusion", "effect").mean(axis=1), 4, rtol=0.2)
    names = read_tsv("out/run-1/design.tsv").columns
    assert "linear_drift" in names and "drift_1" not in names
