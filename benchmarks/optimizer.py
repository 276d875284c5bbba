"""DesignOptimizer beside Pendse et al. 2010, other solvers, and itself at ten times the size."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from nipype_dmopt.methods.optimizer import ready
from nipype_dmopt.methods.optimizer.candidates import Candidates
from nipype_dmopt.methods.optimizer.constraints import Constraints
from nipype_dmopt.methods.optimizer.diagnostics import Performance
from nipype_dmopt.methods.optimizer.direct import solve_direct
from nipype_dmopt.methods.optimizer.gradient import automatic_start, solve_gradient
from nipype_dmopt.methods.optimizer.problem import objective
from nipype_dmopt.methods.optimizer.search import optimize
from nipype_dmopt.model.families import half_cosines
from nipype_dmopt.model.hrf import time_grid
from nipype_dmopt.options.optimizer import SolverOptions

from .common import best_time
from .results import run_sections

# The paper shows its base design only as a figure; this is a reconstruction.
BASE = ready.ramp_design(598, 115, 168)
ONE = np.eye(1)


def delayed(most, count=None):
    return ready.shift_designs(BASE, np.linspace(1, most, count or most), demean=True)


def fifty(phi=0.5):
    return Candidates.of(delayed(50), [1, 0.5], [1, 0], phi=phi)


def study(k=None):
    return ready.signed_candidates(delayed(180), BASE).with_phi("A", k)


def table_two():
    a, b = (
        solve_direct(fifty().problem(), Constraints.first_columns(BASE, 4, c)) for c in (ONE, 1)
    )
    return {
        "Test A objective (paper 2.693467)": a.objective,
        "Test B objective (paper 0.265484)": b.objective,
        "Test B first weights (paper 0.735, 0.479)": b.contrasts[:2, 0].round(3),
    }


def solved(candidates, fixed, columns):
    options = SolverOptions(columns=str(columns))
    least = max(fixed.shape[1], 1)
    solution, _ = optimize(
        candidates, lambda p: Constraints.first_columns(fixed, p, ONE), least, options
    )
    table = Performance(candidates, solution.design, solution.contrasts[:, 0]).table()
    real = table["target"] != 0
    return (
        np.abs(table["contrast_bias"])[real],
        table["variance_change"][real],
        solution.design.shape[1],
    )


def examples():
    rows = {}
    for name, candidates, paper in (
        ("1", fifty(), "0.12, 0.096"),
        ("2", fifty().with_phi("A"), "0.03, 0.345"),
        ("3", fifty(0.1), "0.055, 0.195"),
    ):
        bias, change, _ = solved(candidates, BASE, 3)
        rows[f"Example {name}: |Cb| at 50, CV at 1 (paper {paper})"] = bias[49], change[0]
    signed = ready.signed_candidates(delayed(50), BASE)
    bias, change, _ = solved(
        Candidates.of(signed.designs[:-1], signed.snr[:-1], [1, 0], phi=0.01), BASE[:, :0], 3
    )
    rows["Example 4: max |Cb|, CV at 1 and 50 (paper < 0.02, 0.32, 0.05)"] = (
        bias.max(),
        change[0],
        change[49],
    )
    blocks = (np.arange(200) // 10 % 2 - 0.5)[:, None]  # the paper gives no length or period
    late = np.array([np.roll(blocks, shift, axis=0) for shift in range(1, 7)])
    levels = np.repeat([1, -1], 6)[:, None]
    bias, change, _ = solved(
        Candidates.of(np.vstack([late, late]), levels, [1], phi=0.01), blocks, 4
    )
    rows["Example 5: max |Cb|, mean CV (paper 0.0042, 2.46)"] = bias.max(), change.mean()
    samples = half_cosines().curve(time_grid(0, 26))
    bias, change, columns = solved(ready.response_candidates(samples), samples[:, :0], "auto")
    rows["Example 6: columns, mean |Cb|, mean CV (paper 5, 0.075, 0.107)"] = (
        columns,
        bias.mean(),
        change.mean(),
    )
    for k in (1000, 2400):  # the paper gives none here: the default, and one fitted to its figures
        bias, change, _ = solved(study(k), BASE, 6)
        name = f"723, k {k}: auto columns, mean |Cb|, CV at 6 (paper 6, 0.0057, 5.70)"
        rows[name] = solved(study(k), BASE, "auto")[2], bias.mean(), change.mean()
    rows["Test A: auto columns (paper 3)"] = (solved(fifty(), BASE, "auto")[2],)
    return {name: tuple(float(f"{value:.3g}") for value in row) for name, row in rows.items()}


def random_problem(seed):
    """Random candidates under general constraints, with one or two contrasts."""
    rng = np.random.default_rng(seed)
    n, m, q, count = rng.integers(15, 40), rng.integers(3, 25), 3, 1 + (seed % 3 == 2)
    base = rng.normal(size=(n, q))
    designs = base + rng.uniform(0.1, 1) * rng.normal(size=(m, n, q))
    candidates = Candidates.of(
        designs,
        rng.normal(size=(m, q)),
        np.eye(q)[None, :count],
        rng.uniform(0.2, 2, m),
        rng.uniform(0.05, 0.95, m),
    )
    k = rng.integers(0, 3)
    p = max(k, count) + rng.integers(1, 4)
    r = rng.choice([0, p, p, rng.integers(1, p)])
    mixing = rng.normal(size=(p, k)) if seed % 2 else np.eye(p, k)
    return candidates, Constraints(
        mixing, base[:, :k], rng.normal(size=(r, p)), rng.normal(size=(r, count))
    )


def peers_best(candidates, rules, seed, starts=3):
    """The lowest objective of Algorithm 1 and of SciPy's L-BFGS-B on Z and c themselves."""
    problem, rng = candidates.problem(), np.random.default_rng([seed, 1])
    n, p, count = problem.volumes, rules.columns, problem.targets.shape[1]
    across = np.eye(p) - rules.mixing @ np.linalg.pinv(rules.mixing)

    def flat(x):
        value, by_design, by_contrast = objective(
            problem, *rules.enforce(x[: n * p].reshape(n, p), x[n * p :].reshape(p, count))
        )
        return value, np.append(by_design @ across, rules.slack @ rules.slack.T @ by_contrast)

    values = [
        minimize(
            flat,
            rng.normal(size=(n + count) * p),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": 1500},
        ).fun
        for _ in range(starts)
    ]
    return min(
        *values,
        solve_gradient(problem, rules, rng.uniform(size=(n, p)), max_iterations=3000).objective,
    )


def against_peers(seeds):
    excess, gaps = [], []
    for seed in seeds:
        candidates, rules = random_problem(seed)
        solution = solve_direct(candidates.problem(), rules)
        excess.append(solution.objective / peers_best(candidates, rules, seed) - 1)
        gaps.append(solution.objective / solution.lower_bound - 1)
    return {
        "worst excess over the best peer": max(excess),
        "median gap to the bound": float(np.median(gaps)),
    }


def optimizer_solvers(*_):
    rows = {}
    for name, candidates, columns in (("Test A", fifty(), 4), ("723 candidates", study(), 6)):
        problem, rules = candidates.problem(), Constraints.first_columns(BASE, columns, ONE)
        solvers = (
            lambda problem=problem, rules=rules: solve_direct(problem, rules),
            lambda c=candidates, problem=problem, rules=rules: solve_gradient(
                problem, rules, automatic_start(c, rules)
            ),
        )
        direct, gradient = (best_time(solver, 7) for solver in solvers)
        rows[f"{name}: Algorithm 1's time over ours"] = gradient / direct
        ours, theirs = (solver().objective for solver in solvers)
        rows[f"{name}: our objective over Algorithm 1's"] = ours / theirs
    rules = Constraints.first_columns(BASE, 6, ONE)

    def time_for(count):
        designs = delayed(180, count)
        return best_time(
            lambda: solve_direct(Candidates.of(designs, [1, 0.5], [1, 0]).problem(), rules)
        )

    for few in (72, 720):
        small, large = time_for(few), time_for(10 * few)
        rows[f"time for {10 * few} candidates over {few}"] = large / small
    return rows


# What `table_two` and `examples` give, in their order, with the paper's figure for each.
_IN_THE_PAPER = {
    "Test A: objective": 2.693467,
    "Test B: objective": 0.265484,
    "Test B: first weight": 0.735,
    "Test B: second weight": 0.479,
    "Example 1: bias at shift 50": 0.12,
    "Example 1: CV at shift 1": 0.096,
    "Example 2: bias at shift 50": 0.03,
    "Example 2: CV at shift 1": 0.345,
    "Example 3: bias at shift 50": 0.055,
    "Example 3: CV at shift 1": 0.195,
    "Example 4: largest bias": 0.02,
    "Example 4: CV at shift 1": 0.32,
    "Example 4: CV at shift 50": 0.05,
    "Example 5: largest bias": 0.0042,
    "Example 5: mean CV": 2.46,
    "Example 6: columns": 5,
    "Example 6: mean bias": 0.075,
    "Example 6: mean CV": 0.107,
    "723 candidates, k = 1,000: columns": 6,
    "723 candidates, k = 1,000: mean bias": 0.0057,
    "723 candidates, k = 1,000: mean CV": 5.70,
    "723 candidates, k = 2,400: columns": 6,
    "723 candidates, k = 2,400: mean bias": 0.0057,
    "723 candidates, k = 2,400: mean CV": 5.70,
    "Test A: columns": 3,
}


def paper():
    ours = np.hstack([*table_two().values(), *examples().values()])
    return pd.DataFrame({"The paper": _IN_THE_PAPER}).assign(Here=ours)


SECTIONS = {"paper": paper, "peers": partial(against_peers, range(200))}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
