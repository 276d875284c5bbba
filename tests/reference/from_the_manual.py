"""The default fit, written from the manual's Methods page alone.

This is the tests' oracle, so it shares no code with the package and prefers the obvious to the
fast. Each function is one step of "The GLM" or one item of "Task designs". Crowded designs,
trial amplitudes and F contrasts are left out.

A condition is a pair of arrays, (onsets, durations), in seconds. Data are volumes x locations.
With over 3,000 locations their order matters: voxels come as in a NIfTI file, first axis fastest.
"""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
from scipy import fft, linalg, ndimage, optimize, special, stats

SAMPLE = 3000
HIGH_PASS = 128.0
KEEP_Z = 0.975


# The data and the design


def percent(signal, kept):
    """Express each location in percent of its mean over the uncensored volumes."""
    return 100 * (signal / signal[kept].mean(axis=0) - 1)


def double_gamma(undershoot, start, end, delay=0.0, width=1.0):
    """Return a response that is zero outside [start, end), and its integral, as functions."""

    def warp(s):
        return 5 + (s - 5 - delay) / width

    def density(s):
        value = stats.gamma.pdf(warp(s), 6) - undershoot * stats.gamma.pdf(warp(s), 16)
        return np.where((s >= start) & (s < end), value, 0.0)

    def integral(s):
        x = np.maximum(warp(np.clip(s, start, end)), 0)
        return width * (special.gammainc(6, x) - undershoot * special.gammainc(16, x))

    return SimpleNamespace(density=density, integral=integral, scale=1.0)


def canonical_hrf():
    """Return h, with an area of 1."""
    h = double_gamma(1 / 6, 0, 32)
    h.scale = 1 / h.integral(32.0)
    return h


def regressor(hrf, condition, times):
    """Sum the responses to a condition's trials at the given times."""
    onsets, durations = (np.asarray(values, float) for values in condition)
    since = times[:, None] - onsets
    brief = durations == 0
    impulses = hrf.density(since[:, brief]).sum(axis=1)
    blocks = (hrf.integral(since) - hrf.integral(since - durations)).sum(axis=1)
    return hrf.scale * (impulses + blocks)


def volume_times(tr, volumes):
    """Return the time at which each volume is sampled."""
    return (np.arange(volumes) + 0.5) * tr


def ordinary_design(conditions, tr, volumes):
    """Return the conditions' regressors, then a constant, then the drift's cosines."""
    times = volume_times(tr, volumes)
    task = [regressor(canonical_hrf(), condition, times) for condition in conditions]
    k = np.arange(1, int(2 * volumes * tr / HIGH_PASS) + 1)
    cosines = np.cos(np.pi * np.outer(np.arange(volumes) + 0.5, k) / volumes)
    return np.column_stack([*task, np.ones(volumes), cosines])


def with_censoring(design, kept):
    """Give each censored volume a column of its own."""
    return np.column_stack([design, np.eye(len(kept))[:, ~kept]])


def sample_of(locations):
    """Return the indices of the evenly spaced locations that the noise is learned from."""
    return np.floor(np.linspace(0, locations - 1, min(locations, SAMPLE))).astype(int)


def weighted_fit(y, design, w):
    """Return the residuals R and the design's basis Q, with row t scaled by the root of w[t]."""
    root = np.sqrt(w)[:, None]
    Q = linalg.orth(root * design)
    return root * y - Q @ (Q.T @ (root * y)), Q


# How many locations count


def effective_number(R, Q, lags):
    """Return nu, the number of independent locations that the residuals R are worth."""
    s = (R**2).sum(axis=1)
    a = np.sqrt(s / np.maximum(1 - (Q**2).sum(axis=1), 1e-12))
    c = R @ R.T + np.outer(a, a) * (Q @ Q.T)
    above = sum(np.diagonal(np.outer(s, s), lag).sum() for lag in lags)
    below = sum(np.diagonal(c**2, lag).sum() for lag in lags)
    return np.clip(above / below, 1, R.shape[1])


# Step 1: weights for the volumes


def shrunk_variances(s2, d):
    """Return each volume's shrunk variance, and the share rho that is its own (item 3)."""
    used = d > 0.001
    d0 = np.geomspace(2, 1e6, 40)[:, None]
    s02 = np.median(s2[used]) / stats.f.median(np.median(d[used]), d0)
    terms = (
        special.gammaln((d + d0) / 2)
        - special.gammaln(d0 / 2)
        - d0 / 2 * np.log1p(d * s2 / (d0 * s02))
        - d / 2 * np.log(d0 * s02 + d * s2)
    )
    chance = special.softmax(terms[:, used].sum(axis=1))
    sigma2 = chance @ ((d0 * s02 + d * s2) / (d0 + d))
    return sigma2, chance @ (d * s2 / (d0 + d)) / sigma2


def volume_weights(y, design, slow, tr):
    """Return the weights w and the factor kappa, from the uncensored rows."""
    rows, locations = y.shape
    w = np.ones(rows)
    if locations < 10:
        return w, 1.0
    for _ in range(3):
        R, Q = weighted_fit(y, design, w)
        task_fit = weighted_fit(y - R / np.sqrt(w)[:, None], slow, w)[0]
        rank = np.linalg.matrix_rank(np.hstack([design, slow])) - np.linalg.matrix_rank(slow)
        R, task_fit = (part / np.linalg.norm(R, axis=0) for part in (R, task_fit))
        P = linalg.svd(task_fit, full_matrices=False)[2][: min(locations // 5, 8, rank)].T
        C = R @ P / np.sqrt(w)[:, None]
        M = ndimage.median_filter(C, (2 * max(int(3 / tr), 1) + 1, 1), mode="mirror")
        spikes = np.sign(C - M) * np.maximum(abs(C - M) - abs(M) - 3 * np.median(abs(C), 0), 0)
        R = R - np.sqrt(w)[:, None] * (C - spikes) @ P.T
        R = R / np.linalg.norm(R, axis=0)
        left = np.maximum(1 - (Q**2).sum(axis=1), 1e-12)
        nu = effective_number(R, Q, [rows // k for k in (2, 3, 4, 5, 7)])
        sigma2, rho = shrunk_variances((R**2).sum(axis=1) / (w * left), nu * left)
        w = np.minimum(np.median(sigma2) / sigma2, 1)
    w_prime = np.where(w < 1, w * np.maximum(1 - 2 * rho / nu, 0), 1)
    return w, (w.sum() / w_prime.sum()) ** 2


# Step 2: the residuals' power in bands


def cosine_transform(n):
    """Return C, the orthonormal DCT-II."""
    return fft.dct(np.eye(n), norm="ortho", axis=0)


def frequency_bands(n, tr):
    """Group the n frequencies into bands; member[b, k] is 1 where row k lies in band b."""
    # Both roundings take a half to the even number.
    m = n if tr >= 1.8 else min(max(round(0.3 * n * tr), 50), n)
    low = m * (np.arange(21) / 20) ** 1.7
    high = m + (n - m) * np.arange(1, 9) / 8
    edges = np.unique(np.round(np.concatenate([low, high]))).astype(int)
    first, last = edges[:-1], edges[1:] - 1
    k = np.arange(n)
    f = k / (2 * n * tr)
    member = ((k >= first[:, None]) & (k <= last[:, None])).astype(float)
    centres = (f[first] + f[last]) / 2
    return SimpleNamespace(m=m, f=f, edges=edges, member=member, centres=centres, task=last < m)


def power_in_bands(y, design, w, bands):
    """Return E, F, the power P, the matrix A, and each band's degrees of freedom d."""
    R, Q = weighted_fit(y, design, w)
    C = cosine_transform(len(y))
    E, F = C @ R, C @ Q
    A = bands.member @ (np.eye(len(y)) - F @ F.T) ** 2
    d = A.sum(axis=1)
    return SimpleNamespace(E=E, F=F, P=bands.member @ E**2, A=A, d=d, observed=d > 0.05)


# Step 3: the pooled spectrum


def stretched(f):
    """Return x, the scale of frequency on which ln S is piecewise linear."""
    return np.log(f + 0.01) + f / 0.05


def interpolation(x, knots):
    """Return the matrix that takes values at the knots to values at x."""
    return np.column_stack([np.interp(x, knots, unit) for unit in np.eye(len(knots))])


def roughness(knots):
    """Return K, the matrix of the penalty on changes of slope."""
    slopes = np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]
    changes = np.diff(slopes, axis=0)
    return changes.T @ (changes / ((knots[2:] - knots[:-2]) / 2)[:, None])


def pooled_spectrum(power, bands, sample):
    """Return S at each frequency, and Omega_1, the covariance of ln S between the bands."""
    P, seen = power.P[:, sample], power.observed
    level = P[bands.task].sum(axis=0) / power.d[bands.task].sum()
    A, d = power.A[seen], power.d[seen]
    o = (P[seen] / level).mean(axis=1) / d + 0.002
    scaled = power.E[: bands.m, sample] / np.sqrt(level)
    weight = effective_number(scaled, power.F[: bands.m], [1, 2, 3]) * d / 2
    knots = stretched(bands.centres[seen])
    to_rows, K = interpolation(stretched(bands.f), knots), roughness(knots)

    def mu_and_jacobian(theta):
        parts = A * np.exp(to_rows @ theta) / d[:, None]
        mu = parts.sum(axis=1)
        return mu, parts @ to_rows / mu[:, None]

    def objective(theta):
        mu, J = mu_and_jacobian(theta)
        value = weight @ (o / mu + np.log(mu)) + theta @ K @ theta / 2
        return value, J.T @ (weight * (1 - o / mu)) + K @ theta

    def information(theta):
        J = mu_and_jacobian(theta)[1]
        return J.T @ np.diag(weight) @ J + K

    theta = optimize.minimize(
        objective, np.log(o), jac=True, hess=information, method="trust-exact", tol=1e-8
    ).x
    to_bands = interpolation(stretched(bands.centres), knots)
    return np.exp(to_rows @ theta), to_bands @ np.linalg.inv(information(theta)) @ to_bands.T


# Step 4: weights for the frequencies


def frequency_weights(S, f):
    """Return omega."""
    r = S / S[(f > 1 / 128) & (f < 0.15)].mean()
    omega = 1 / (r + 1.5) * r**2 / (r**2 + 0.05**2)
    return np.where(f < 1 / 128, np.interp(1 / 128, f, omega), omega)


def pooled_noise(y, design, tr, kept):
    """Run steps 1 to 4."""
    sample = sample_of(y.shape[1])
    w = np.ones(len(y))
    slow = cosine_transform(len(y))[: int(2 * len(y) * tr / 128 + 1e-9) + 1].T
    w[kept], kappa = volume_weights(y[kept][:, sample], design[kept], slow[kept], tr)
    bands = frequency_bands(len(y), tr)
    power = power_in_bands(y, with_censoring(design, kept), w, bands)
    S, Omega1 = pooled_spectrum(power, bands, sample)
    omega = frequency_weights(S, bands.f)
    return SimpleNamespace(
        sample=sample, w=w, kappa=kappa, bands=bands, power=power, S=S, Omega1=Omega1, omega=omega
    )


# Step 5: each location's spectrum


def candidates(bands):
    """Return the factors g (candidates x bands), and each candidate's probability beforehand."""
    z = np.log(np.minimum(bands.centres, bands.centres[bands.task][-1]) + 0.01)
    powers = np.vander(z, 3, increasing=True)
    share = bands.member[bands.task].sum(axis=1) / bands.m
    triangle = np.linalg.qr(np.sqrt(share)[:, None] * powers[bands.task], mode="r")
    _, p1, p2 = (powers @ np.linalg.inv(triangle)).T
    alphas = 0.25 * np.sinh(np.linspace(-2.4, 2.4, 19))
    gammas = 0.2 * np.sinh(np.linspace(-1.8, 1.8, 9))
    g = np.array([np.exp(alpha * p1 + gamma * p2) for alpha in alphas for gamma in gammas])
    prior = np.outer(
        np.gradient(alphas) * np.exp(-((alphas / 0.3) ** 2) / 2),
        np.gradient(gammas) * np.exp(-((gammas / 0.15) ** 2) / 2),
    ).ravel()
    return g, prior / prior.sum()


def relevance(noise):
    """Return eta, which is 0 for a band that does not judge the candidates."""
    mean = noise.bands.member @ noise.S / noise.bands.member.sum(axis=1)
    return np.where(noise.power.observed & noise.bands.task, mean**2 / (mean**2 + 0.1**2), 0)


def likelihood(noise, g, eta):
    """Return the best levels and the log likelihoods, both candidates x locations."""
    judging = eta > 0
    A, d, P = noise.power.A[judging], noise.power.d[judging], noise.power.P[judging]
    eta = eta[judging]
    D = eta @ d
    e = (g @ noise.bands.member * noise.S) @ A.T / d
    sigma2 = (eta / e) @ P / D
    return sigma2, -D / 2 * np.log(sigma2) - (np.log(e) @ (eta * d))[:, None] / 2


def posterior(prior, log_likelihood):
    """Return q, candidates x locations."""
    return special.softmax(np.log(prior)[:, None] + log_likelihood, axis=0)


def learned_prior(first, log_likelihood):
    """Return pi, from the sample's likelihoods."""
    prior = first
    for _ in range(60):
        prior = first + posterior(prior, log_likelihood).sum(axis=1)
        prior = prior / prior.sum()
    return prior


def uncertainty(noise, g, sigma2, q, eta):
    """Return Omega, the covariance of ln lambda between the bands."""
    covariances = [
        np.cov(np.log(sigma2[:, [v]] * g), rowvar=False, aweights=q[:, v], ddof=0)
        for v in noise.sample
    ]
    D = eta @ noise.power.d
    Omega2 = np.mean(covariances, axis=0) + 2 / D
    G = np.eye(len(eta)) - eta * noise.power.d / D
    return Omega2 + G @ noise.Omega1 @ G.T


def location_spectra(noise):
    """Return lambda (locations x bands) and Omega."""
    g, first = candidates(noise.bands)
    eta = relevance(noise)
    sigma2, log_likelihood = likelihood(noise, g, eta)
    q = posterior(learned_prior(first, log_likelihood[:, noise.sample]), log_likelihood)
    factors = (q * sigma2).T @ g
    above = noise.power.observed & ~noise.bands.task
    factors[:, above] = noise.power.P[above].T / (noise.power.A[above] @ noise.S)
    return noise.kappa * factors, uncertainty(noise, g, sigma2, q, eta)


# Step 6: the estimate and its variance


def whitening(noise):
    """Return the matrix that whitens a column."""
    C = cosine_transform(len(noise.w))
    return np.diag(np.sqrt(noise.omega)) @ C @ np.diag(np.sqrt(noise.w))


def estimators(design, noise, kept):
    """Return the estimator of each coefficient, as a row that applies to whitened data."""
    return np.linalg.pinv(whitening(noise) @ with_censoring(design, kept))[: design.shape[1]]


def glm(y, design, tr, contrast, kept=None):
    """Fit y, in percent, by all six steps. `kept` is False for a censored volume."""
    y, design = np.asarray(y, float), np.asarray(design, float)
    kept = np.ones(len(y), bool) if kept is None else np.asarray(kept, bool)
    dof = kept.sum() - np.linalg.matrix_rank(design[kept])
    noise = pooled_noise(y, design, tr, kept)
    lambda_, Omega = location_spectra(noise)
    u = np.asarray(contrast, float) @ estimators(design, noise, kept)
    effect = u @ whitening(noise) @ y
    B = noise.bands.member @ (noise.omega * noise.S * u**2)
    a = B / B.sum()
    phi = 1 + (3.09**2 + 1) / 4 * max(a @ Omega @ a - 2 / dof, 0)
    variance = phi * lambda_ @ B
    return SimpleNamespace(
        effect=effect,
        variance=variance,
        t=effect / np.sqrt(variance),
        dof=dof,
        design=design,
        w=noise.w,
        kappa=noise.kappa,
        edges=noise.bands.edges,
        S=noise.S,
        omega=noise.omega,
        lambda_=lambda_,
        Omega=Omega,
        phi=phi,
    )


# Task designs


def family(duration):
    """Item 2: return the 200 responses, which peak as high as h for the typical trial."""
    times, trial = np.arange(-7, 37 + duration, 0.05), ([0.0], [duration])
    peak = regressor(canonical_hrf(), trial, times).max()
    members = []
    for i in np.arange(200) + 0.5:
        delay = 1.5 * special.ndtri(i / 200)
        width = np.exp(0.15 * special.ndtri(i * (np.sqrt(2) % 1) % 1))
        member = double_gamma(i * (np.sqrt(3) % 1) % 1 / 3, -7, 37, delay, width)
        member.scale = peak / regressor(member, trial, times).max()
        members.append(member)
    return members


def main_departures(members, duration):
    """Item 3: return a, b, and the share of each member's h_m - a_m h in each departure."""

    def sampled(hrf):
        x = regressor(hrf, ([0.0], [duration]), np.arange(-8, 38 + duration))
        return x - 0.6 * np.concatenate([[0], x[:-1]])

    x0 = sampled(canonical_hrf())
    x = np.column_stack([sampled(member) for member in members])
    a = x0 @ x / (x0 @ x0)
    _, sigma, v = np.linalg.svd((x - np.outer(x0, a)) / np.linalg.norm(x0), full_matrices=False)
    count = min(8, (sigma > 0.001 * np.sqrt(200)).sum())
    sigma, v = sigma[:count], v[:count].T
    return a, v * sigma, v / sigma


def departure_regressors(condition, times, members, a, shares):
    """Item 3: return a condition's regressors Z under the departures, volumes x departures."""
    member_regressors = np.column_stack([regressor(member, condition, times) for member in members])
    return (member_regressors - np.outer(regressor(canonical_hrf(), condition, times), a)) @ shares


def corrected_estimators(design, Z, noise, kept):
    """Item 4: return u, and the directions that w1, w2 and lambda multiply."""
    K, columns = len(Z), design.shape[1]
    u = estimators(design, noise, kept)[:K]
    larger = estimators(np.column_stack([design, *(Zk[:, :2] for Zk in Z)]), noise, kept)
    f, s1, s2 = larger[:K], larger[columns::2], larger[columns + 1 :: 2]
    return u, np.stack([s1, s2, f - u], axis=-1)


def three_numbers(u, directions, signals, contrast, noise):
    """Item 5: return w1, w2 and lambda. `signals` is conditions x whitened rows x members."""
    named, unit = np.flatnonzero(contrast), np.eye(len(u))
    guarded = np.array(
        [contrast, *unit[named], *(unit[k] - unit[j] for k, j in combinations(named, 2))]
    )

    def squared_error(numbers):
        e = u + directions @ numbers
        errors = []
        for k in named:
            alone, together = e[k] @ signals[k] - 1, e[k] @ signals.sum(axis=0) - 1
            errors.append(e[k] @ e[k] / (u[k] @ u[k]) + 3**2 * np.mean(alone**2 + together**2) / 2)
        return np.mean(errors)

    def variances(e):
        return (guarded @ e) ** 2 @ (noise.omega * noise.S)

    def room(numbers):
        return 1 / KEEP_Z**2 - variances(u + directions @ numbers) / variances(u)

    return optimize.minimize(
        squared_error,
        np.zeros(3),
        method="SLSQP",
        jac="3-point",
        bounds=[(None, None), (None, None), (0, 1)],
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-13, "maxiter": 500},
    ).x


def optimized_design(y, conditions, tr, contrast, kept):
    """Items 1 to 6: return the ordinary design, followed by two columns for each condition."""
    design = ordinary_design(conditions, tr, len(y))
    X, times = design[:, : len(conditions)], volume_times(tr, len(y))
    noise = pooled_noise(y, design, tr, kept)
    W = whitening(noise)
    duration = np.median([np.median(durations) for _, durations in conditions])
    members = family(duration)
    a, b, shares = main_departures(members, duration)
    Z = [departure_regressors(condition, times, members, a, shares) for condition in conditions]
    u, directions = corrected_estimators(design, Z, noise, kept)
    signals = np.array([W @ (np.outer(Xk, a) + Zk @ b.T) for Xk, Zk in zip(X.T, Z, strict=True)])
    e = u + directions @ three_numbers(u, directions, signals, contrast, noise)
    return np.column_stack([design, *(Zk[:, :2] - X @ e @ W @ Zk[:, :2] for Zk in Z)])


def default_fit(signal, conditions, tr, contrast, kept=None):
    """Fit the raw signal on the optimized design. `contrast` starts with the conditions."""
    kept = np.ones(len(signal), bool) if kept is None else np.asarray(kept, bool)
    contrast = np.asarray(contrast, float)[: len(conditions)]
    y = percent(np.asarray(signal, float), kept)
    design = optimized_design(y, conditions, tr, contrast, kept)
    contrast = np.pad(contrast, (0, design.shape[1] - len(contrast)))
    return glm(y, design, tr, contrast, kept)
