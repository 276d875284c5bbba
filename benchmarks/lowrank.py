"""LowRankGLM on Zhang et al.'s simulation: accuracy, error control and speed."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats
from scipy.linalg import toeplitz
from sklearn.metrics import roc_auc_score, roc_curve

from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.methods.lowrank.amplitudes import SOLVERS
from nipype_dmopt.methods.lowrank.compare import compare
from nipype_dmopt.methods.lowrank.model import TOLERANCE, LowRankModel
from nipype_dmopt.methods.lowrank.permutation import score_weights, sign_flip_test
from nipype_dmopt.methods.lowrank.statistics import run_statistics
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.lowrank import LowRankOptions
from nipype_dmopt.simulate.studies import zhang_subject

from .common import best_time
from .results import PLOTS, run_sections

BASIS = SplineBasis.over(-6, 30, 2)
NAMES = ["threat", "safety", "rest", "shock"]


def cube(side, *corners, width=0):
    truth = np.zeros((side,) * 3, bool)
    for at in corners:
        truth[at : at + width, at : at + width, at : at + width] = True
    return truth


def graph_of(truth):
    return Neighbourhood.of(truth.shape, np.arange(truth.size))


def voxelwise(experiment, data):
    """A subject's height difference by the canonical HRF, and by a smooth FIR."""
    beta = np.linalg.lstsq(build_design(experiment).matrix, data)[0]
    design = build_design(experiment, "fir", 24)
    prior = np.kron(
        np.eye(4), np.linalg.inv(toeplitz(np.exp(-(np.arange(12) ** 2) / 7)) + 1e-6 * np.eye(12))
    )
    penalty = np.pad(10 * prior, (0, len(design.names) - 48))
    fir = np.linalg.solve(design.matrix.T @ design.matrix + penalty, design.matrix.T @ data)
    return beta[0] - beta[1], fir[:12].max(axis=0) - fir[12:24].max(axis=0)


def study(seed, subjects, truth, peers=False, **difference):
    """Each subject's statistics, and with `peers` the voxel-wise tests' |t|."""
    rng, graph, by_subject, heights = np.random.default_rng(seed), graph_of(truth), [], []
    for _ in range(subjects):
        run = zhang_subject(rng, truth, **difference)
        experiment = Experiment.plain(run.conditions, run.tr, len(run.data))
        data = (100 * (run.data / run.data.mean(axis=0) - 1)).astype(np.float32)
        by_subject.append(
            run_statistics(experiment, NAMES, BASIS, data, graph=graph if peers else None)
        )
        if peers:
            heights.append(voxelwise(experiment, data))
    return (by_subject, np.abs(stats.ttest_1samp(heights, 0).statistic)) if peers else by_subject


def rates(selected, truth):
    return round(float(selected[truth.ravel()].mean()), 4), round(
        float(selected[~truth.ravel()].mean()), 4
    )


def accuracy():
    """Percentages of voxels selected, and ROC areas. It also draws docs/plots/roc.png."""
    centre = cube(15, 4, width=7)
    cases = {
        "106 subjects": (106, centre, {}),
        "20 subjects": (20, centre, {}),
        "two clusters, 20 subjects": (20, cube(15, 1, 9, width=5), {}),
        "height alone, 20 subjects": (20, centre, {"delay": 1.0}),
        "latency alone, 20 subjects": (20, centre, {"height": 300.0}),
        "height alone, 106 subjects": (106, centre, {"delay": 1.0}),
    }
    curves = {}
    rows = {}
    for seed, (name, (subjects, truth, difference)) in enumerate(cases.items()):
        by_subject, (canonical, fir) = study(seed, subjects, truth, True, **difference)
        ours = compare(by_subject, BASIS, graph_of(truth), LowRankOptions())
        paper = compare(by_subject, BASIS, graph_of(truth), LowRankOptions(selection="paper"))
        scores = {
            "our test": ours.test.statistic,
            "penalty path": paper.selection.entry,
            "canonical": canonical,
            "smooth FIR": fir,
        }
        curves[name] = {key: roc_curve(truth.ravel(), score)[:2] for key, score in scores.items()}
        rows[name] = {}
        for rule, outcome in (("default", ours), ("paper's rule", paper)):
            true_rate, false_rate = rates(outcome.selection.selected, truth)
            rows[name][f"TPR, {rule}"] = 100 * true_rate
            rows[name][f"FPR, {rule}"] = 100 * false_rate
        for test, score in scores.items():
            rows[name][f"ROC area, {test}"] = roc_auc_score(truth.ravel(), score)
    draw(curves, PLOTS / "roc.png")
    return rows


def draw(curves, path):
    from matplotlib.figure import Figure

    figure = Figure((10, 6), layout="constrained")
    for axes, (name, lines) in zip(
        figure.subplots(2, 3, sharex=True, sharey=True).flat, curves.items(), strict=True
    ):
        for (label, line), style, colour in zip(
            lines.items(),
            ("-", "--", "-.", ":"),
            ("#0072B2", "#56B4E9", "#D55E00", "#000000"),
            strict=True,
        ):
            axes.plot(*line, style, color=colour, label=label)
        axes.set(title=name)
    axes.legend(loc="lower right")
    figure.supxlabel("false-positive rate")
    figure.supylabel("true-positive rate")
    figure.savefig(path, dpi=80)


def null_studies(count, side=10, subjects=20):
    truth, options, findings = cube(side), LowRankOptions(permutations=500), 0
    for seed in range(count):
        scores = [
            score_weights(s.gram, s.dof, BASIS) @ s.cross
            for s in study(1000 + seed, subjects, truth)
        ]
        findings += (
            sign_flip_test(scores, graph_of(truth), replace(options, seed=seed)).corrected_p.min()
            <= 0.05
        )
    return {f"share of {count} null studies that select anything": findings / count}


def model_of(subjects, truth, **options):
    total = sum(subjects[1:], subjects[0])
    return LowRankModel(
        total.gram / len(subjects),
        total.cross / len(subjects),
        BASIS,
        graph_of(truth),
        LowRankOptions(**options),
    )


def lowrank_solvers(*_):
    small, large = cube(15, 4, width=7), cube(32, 8, width=15)
    by_subject = study(0, 100, small)
    model = model_of(by_subject[:20], small)
    lasso, mu = model.lasso(model.start.shapes), 0.3 * model.no_difference(model.start)[1]
    solve = {
        name: lambda s=solver: s(lasso, mu, model.start.amplitudes, TOLERANCE)
        for name, solver in SOLVERS.items()
    }
    values = {name: lasso.value(run(), mu) for name, run in solve.items()}

    def fit_time(subjects, truth):
        timed_model = model_of(subjects, truth)
        return best_time(
            lambda: timed_model.fit(0.3 * timed_model.no_difference(timed_model.start)[1]), 2
        )

    def whole_time(subjects, truth):
        return best_time(lambda: compare(subjects, BASIS, graph_of(truth), LowRankOptions()), 2)

    return {
        "ALPG's time over the default solver's": best_time(solve["alpg"])
        / best_time(solve["fista"]),
        "their objectives' relative difference": abs(values["alpg"] / values["fista"] - 1),
        "whole comparison: 9.7 times the voxels": whole_time(study(0, 20, large), large)
        / whole_time(by_subject[:20], small),
        "one penalised fit: 100 subjects over 10": fit_time(by_subject, small)
        / fit_time(by_subject[:10], small),
    }


SECTIONS = {"accuracy": accuracy, "nulls": partial(null_studies, 200)}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
