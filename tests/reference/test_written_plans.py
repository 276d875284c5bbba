"""The files of `dmopt plan`, `schedule` and `optimize`, against the manual's formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from tests.helpers import read_json, read_tsv, succeed, write_tsv

from . import from_the_manual as manual

TR = 1.7
VOLUMES = 140
RHO = 0.27
NOISE = 0.83
RUN = "--tr", TR, "--volumes", VOLUMES, "--autocorrelation", RHO, "--no-report", "--out", "out"
DURATIONS = {"a": 0.7, "b": 2.6}
CONTRASTS = {"b": [0, 1], "d": [2, -1]}
CONTRAST_FLAGS = "--contrast", "b", "d=2*a-b"


def design_of(events, tr=TR, volumes=VOLUMES):
    conditions = [(rows.onset, rows.duration) for _, rows in events.groupby("trial_type")]
    return manual.ordinary_design(conditions, tr, volumes)


def padded(weights, design):
    return np.pad(np.array(weights, float), (0, design.shape[1] - len(weights)))


def trial_peak(weights):
    times = np.arange(0, 20, 0.01)
    hrf = manual.canonical_hrf()
    peaks = [manual.regressor(hrf, ([0], [length]), times).max() for length in DURATIONS.values()]
    return np.average(peaks, weights=np.abs(weights))


def fitted_estimator(design, weights):
    """Return the fit's weights for the volumes, and its standard error in AR(1) noise of SD 1."""
    k = np.arange(VOLUMES)
    spectrum = (1 - RHO**2) / (1 - 2 * RHO * np.cos(np.pi * k / VOLUMES) + RHO**2)
    omega = manual.frequency_weights(spectrum, k / (2 * VOLUMES * TR))
    whitening = np.sqrt(omega)[:, None] * manual.cosine_transform(VOLUMES)
    estimator = padded(weights, design) @ linalg.pinv(whitening @ design)
    return estimator @ whitening, np.sqrt(np.sum(omega * spectrum * estimator**2))


def effective_regressor(design, weights, rho=RHO):
    """Return it and its standard error (Smith et al. 2007)."""
    correlation = linalg.toeplitz(rho ** np.arange(len(design)))
    q = linalg.inv(design.T @ linalg.solve(correlation, design))
    c = padded(weights, design)
    return design @ q @ c / (c @ q @ c), np.sqrt(c @ q @ c)


@pytest.fixture
def events():
    rng = np.random.default_rng(0)
    names = rng.permutation(["a"] * 19 + ["b"] * 11)
    onsets = np.cumsum(rng.uniform(3, 11, 30)).round(2)
    durations = [DURATIONS[name] for name in names]
    table = {"onset": onsets, "duration": durations, "trial_type": names}
    return read_tsv(write_tsv("events.tsv", table))


def plan(*flags):
    threshold = "--noise", NOISE, "--alpha", 0.002
    succeed("plan", "--events", "events.tsv", *RUN, *CONTRAST_FLAGS, *threshold, *flags)


def test_a_plans_table_and_effective_regressors(events):
    plan("--power", 0.7, "--trial-effect", 0.9)
    design = design_of(events)
    dof = VOLUMES - design.shape[1]
    threshold = stats.t.isf(0.002, dof)
    critical = optimize.brentq(lambda t: stats.nct.sf(threshold, dof, t) - 0.7, 0, 10)
    table = read_tsv("out/required_effects.tsv").set_index("name")
    regressors = read_tsv("out/effective_regressors.tsv")
    for index, (name, weights) in enumerate(CONTRASTS.items()):
        regressor, error = effective_regressor(design, weights)
        assert_allclose(regressors.iloc[:, index], regressor, atol=2e-3 * np.ptp(regressor))
        trial_error = NOISE * trial_peak(weights) * fitted_estimator(design, weights)[1]
        expected = {
            "dof": dof,
            "critical_t": critical,
            "height": np.ptp(regressor),
            "efficiency": np.ptp(regressor) * error,
            "required_effect": critical * NOISE * np.ptp(regressor) * error,
            "required_in_map_units": critical * NOISE * error,
            "trial_peak": trial_peak(weights),
            "trial_error": trial_error,
            "required_trial_effect": critical * trial_error,
            "power": stats.nct.sf(threshold, dof, 0.9 / trial_error),
        }
        assert dict(table.loc[name, list(expected)]) == pytest.approx(expected, 3e-3)


def test_a_sweep_of_the_tr_keeps_the_runs_length_and_the_noises_memory(events):
    plan("--sweep", "tr", "--sweep-values", 0.85, 2.8)
    table = read_tsv("out/sweep.tsv")
    assert list(table.tr) == [0.85, 0.85, 2.8, 2.8]
    for row in table.itertuples():
        design = design_of(events, row.tr, round(VOLUMES * TR / row.tr))
        regressor, error = effective_regressor(design, CONTRASTS[row.name], RHO ** (row.tr / TR))
        critical = stats.t.isf(0.002, len(design) - design.shape[1])
        expected = critical * NOISE * np.ptp(regressor) * error
        assert row.required_effect == pytest.approx(expected, 3e-3)


def test_a_schedules_summary_is_that_of_its_events():
    rules = "--conditions", "a:9:0.7", "b:6:2.6", "--pause", 4.3, 35
    succeed("schedule", *rules, *RUN, *CONTRAST_FLAGS)
    events = read_tsv("out/run-1/events.tsv")
    summary = read_json("out/summary.json")
    (entry,) = summary["runs"]
    assert list(events.duration) == [DURATIONS[name] for name in events.trial_type]
    pauses = np.diff(events.onset) - events.duration.to_numpy()[:-1]
    assert_allclose(summary["pauses"], [pauses.min(), pauses.mean(), pauses.max()], atol=2e-3)
    scores = stats.zscore(pauses)
    correlation = scores[:-1] @ scores[1:] / len(scores)
    assert entry["pause_correlation"] == pytest.approx(correlation, abs=1e-3)

    design = design_of(events)
    squared_shares = np.zeros(len(summary["delays"]))
    for name, weights in CONTRASTS.items():
        estimator, error = fitted_estimator(design, weights)
        assert entry["errors"][name] == pytest.approx(trial_peak(weights) * error, 3e-3)
        amplitudes = np.array(weights) / np.sum(np.square(weights))
        for index, delay in enumerate(summary["delays"]):
            late = design_of(events.assign(onset=events.onset + delay))
            squared_shares[index] += (estimator @ late[:, :2] @ amplitudes) ** 2 / len(CONTRASTS)
    by_delay = np.array(entry["efficiency_by_delay"])
    assert_allclose(by_delay / by_delay[summary["delays"].index(0)], squared_shares, 5e-3)


# optimize

TIMES = np.arange(60)
DRIFT = np.cos(TIMES / 25)
DESIGNS = np.array(
    [np.column_stack([np.sin((TIMES - delay) / 3.1), DRIFT]) for delay in (0, 0.7, -1.2, 2.9, 1.6)]
)
SNR = np.array([[0.3, 0.5], [0.2, -0.4], [-0.4, 0.1], [0.35, 0.3], [0.25, 0.0]])
SIGNALS = np.einsum("mnq,mq->nm", DESIGNS, SNR)
PHI = np.array([0.5, 0.3, 0.6, 0.2, 0.4])


@pytest.fixture(scope="module")
def optimized(tmp_path_factory):
    folder = tmp_path_factory.mktemp("optimize")
    path = folder / "candidates.npz"
    np.savez(path, designs=DESIGNS, snr=SNR, phi=PHI, contrast=[1, 0], fixed=DESIGNS[0])
    flags = "--columns", 3, "--simulations", 20_000, "--no-report", "--out", folder / "out"
    succeed("optimize", "--candidates", path, *flags)
    return folder / "out"


def simulate(design, signal, seed):
    """Return the first coefficient and its t, in many runs of a signal in white noise."""
    data = signal[:, None] + np.random.default_rng(seed).normal(size=(len(signal), 20_000))
    inverse = linalg.pinv(design)
    betas = inverse @ data
    variances = np.sum((data - design @ betas) ** 2, axis=0) / (len(design) - design.shape[1])
    return betas[0], betas[0] / np.sqrt(variances * (inverse[0] @ inverse[0]))


def test_fsls_files_hold_the_design(optimized):
    def matrix_of(name):
        _, rows = (optimized / name).read_text().split("/Matrix\n")
        return np.loadtxt(rows.splitlines())

    design = read_tsv(optimized / "design.tsv").to_numpy()
    assert_allclose(design[:, :2], DESIGNS[0], atol=1e-8)
    assert_allclose(matrix_of("design.mat"), design, atol=1e-8)
    assert_allclose(matrix_of("design.con"), [1, 0, 0])


def test_the_diagnostics_are_those_of_the_written_design(optimized):
    design = read_tsv(optimized / "design.tsv").to_numpy()
    betas, misfits, *_ = linalg.lstsq(design, SIGNALS)
    variance_bias = misfits / (len(design) - 3)
    variance = linalg.inv(design.T @ design)[0, 0]
    best_variances = [linalg.inv(true.T @ true)[0, 0] for true in DESIGNS]
    expected = {
        "phi": PHI,
        "target": SNR[:, 0],
        "contrast_bias": betas[0] / SNR[:, 0] - 1,
        "variance_bias": variance_bias,
        "variance_change": variance * (1 + variance_bias) / best_variances - 1,
        "t_bound": betas[0] / np.sqrt(variance * (1 + variance_bias)),
    }
    table = read_tsv(optimized / "diagnostics.tsv")
    for name, values in expected.items():
        assert_allclose(table[name], values, 1e-5, 1e-8, err_msg=name)
    assert_allclose(table.simulated_mean, betas[0], atol=0.01)
    assert_allclose(table.simulated_sd, np.sqrt(variance), 0.03)
    mean_t = [simulate(design, signal, 1)[1].mean() for signal in SIGNALS.T]
    assert_allclose(table.simulated_t, mean_t, atol=0.05)


def test_the_roc_curves_are_those_of_the_most_biased_candidate(optimized):
    design = read_tsv(optimized / "design.tsv").to_numpy()
    biases = linalg.lstsq(design, SIGNALS)[0][0] / SNR[:, 0] - 1
    worst = np.abs(biases).argmax()
    table = read_tsv(optimized / "roc.tsv")[1:-1]
    null_rates = stats.t.sf(table.threshold, len(design) - 3)
    assert_allclose(table.false_positive_rate, null_rates, atol=0.02)
    for strength in (1, 2, 3):
        _, t = simulate(design, DESIGNS[worst] @ (SNR[worst] * [strength, 1]), strength)
        rates = [np.mean(np.sign(SNR[worst, 0]) * t >= limit) for limit in table.threshold]
        assert_allclose(table[f"true_positive_rate_{strength}x"], rates, atol=0.025)
