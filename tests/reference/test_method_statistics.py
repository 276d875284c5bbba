"""LowRankGLM's permutation p and AdaptiveSPM's evidence, against SciPy and nilearn."""

import numpy as np
import pytest
from nilearn.glm import OLSModel
from numpy.testing import assert_allclose
from scipy import linalg, stats

from nipype_dmopt import AdaptiveSPM
from nipype_dmopt.glm.evidence import Scorer
from nipype_dmopt.glm.normal_equations import NormalEquations
from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.methods.adaptive.evidence import as_z, location_log_factors, log_bayes_factor
from nipype_dmopt.methods.lowrank.permutation import sign_flip_test
from nipype_dmopt.model.library import CURVES
from nipype_dmopt.options.lowrank import LowRankOptions
from tests.helpers import read_json, write_tsv

from . import from_the_manual as manual


def test_the_comparisons_p_is_scipys_exact_p_of_the_largest_hotelling_statistic():
    """With as many shapes as scores and no neighbours, nothing is learned or averaged."""
    scores = np.random.default_rng(0).normal(np.linspace(0, 1.5, 5), 1, (9, 2, 5))

    def hotelling(values):
        return [
            9 * x.mean(0) @ linalg.solve(np.cov(x.T), x.mean(0)) for x in values.transpose(2, 0, 1)
        ]

    largest = stats.permutation_test(
        (np.ones(9),),
        lambda signs: max(hotelling(signs[:, None, None] * scores)),
        permutation_type="samples",
    ).null_distribution
    apart = Neighbourhood.of((9,), np.arange(0, 9, 2))
    test = sign_flip_test(scores, apart, LowRankOptions(rank=2))
    assert_allclose(test.statistic, hotelling(scores), 1e-4)
    assert_allclose(test.corrected_p, [np.mean(largest >= t - 1e-9) for t in hotelling(scores)])
    assert test.corrected_p.min() < 0.05 < test.corrected_p.max()


def test_a_locations_bayes_factor_is_the_ratio_of_two_normal_densities():
    rng = np.random.default_rng(0)
    curves, shape = rng.normal(size=(30, 2, CURVES)), rng.normal(size=CURVES)
    flat, x, y = curves.reshape(30, -1), curves @ shape, rng.normal(size=(30, 5))
    equations = NormalEquations(flat.T @ flat, flat.T @ y)
    chi_squared = Scorer.of(equations, shape[:, None])(equations).T + 2
    for g, ours in zip((1, 5, 30, 300), location_log_factors(chi_squared, 2), strict=True):
        responding = stats.multivariate_normal(cov=np.eye(30) + g * x @ linalg.pinv(x))
        assert_allclose(
            ours[:, 0], responding.logpdf(y.T) - stats.norm.logpdf(y).sum(axis=0), 0, 1e-3
        )


def test_the_evidence_of_copies_of_one_location_is_that_of_the_location():
    rng = np.random.default_rng(0)
    factors, prior = rng.normal(1, 2, (4, 1, 3)), np.array([0.5, 0.3, 0.2])
    mean = np.mean(np.exp(factors) @ prior)
    in_many = np.mean([1 - share + share * mean for share in (0.003, 0.03, 0.2, 0.7)])
    copies = np.repeat(factors, 6, axis=1).astype(np.float32)
    ours = log_bayes_factor(copies, np.log(prior), independent=1 / 6)
    assert ours == pytest.approx(np.log((in_many + mean) / 2), 1e-4)


def test_the_evidences_z_has_that_likelihood_ratio():
    for z in (0.5, 2.0, 9.0):
        assert as_z(stats.norm.logpdf(0) - stats.norm.logpdf(z)) == pytest.approx(z)


def test_one_clear_regions_evidence_is_a_little_under_its_t():
    """The Bayes factor pays for not knowing the region, the shape and the size."""
    rng = np.random.default_rng(0)
    onsets = np.cumsum(rng.uniform(4, 12, 90))
    x = manual.ordinary_design([(onsets, np.ones(90))], 2.0, 400)
    y = 100 + np.outer(18 * x[:, 0], np.arange(100) == 0) + rng.normal(size=(400, 100))
    events = write_tsv("events.tsv", {"onset": onsets, "duration": 1, "trial_type": "a"})
    bold = write_tsv("bold.tsv", {f"region{i}": series for i, series in enumerate(y.T)})
    learn = AdaptiveSPM(
        bold_files=bold, events_files=events, tr=2.0, noise_model="ols", fit_maps=False
    )
    t = OLSModel(x).fit(y[:, 0]).t(0)
    assert t > 10 and 0.9 * t < read_json(learn.run().outputs.shape_file)["evidence_z"] < t
