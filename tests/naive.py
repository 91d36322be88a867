"""Slow, plain twins of the kernels, written from the definitions and sharing no code with them."""

import numpy as np
from scipy import linalg, signal


def polynomial(reflections):
    """(c₁…c_m) of a stable 1 + Σ c_j z^j."""
    c = np.empty(0)
    for k in reflections:
        c = np.append(c + k * c[::-1], k)
    return c


def random_model(rng, p, q, reach=0.9):
    return -polynomial(rng.uniform(-reach, reach, p)), polynomial(rng.uniform(-reach, reach, q))


def simulate(rng, ar, ma, n, reps):
    shocks = rng.standard_normal((reps, n + 500))
    return signal.lfilter(np.r_[1, ma], np.r_[1, -np.asarray(ar)], shocks)[:, 500:]


def acov(ar, ma, lags):
    """From the stationary covariance of the state-space form."""
    size = max(len(ar), len(ma) + 1)
    transition, loading = np.eye(size, k=1), np.zeros(size)
    transition[: len(ar), 0], loading[: len(ma) + 1] = ar, np.r_[1, ma]
    column = linalg.solve_discrete_lyapunov(transition, np.outer(loading, loading), "direct")[:, 0]
    values = []
    for _ in range(lags + 1):
        values.append(column[0])
        column = transition @ column
    return np.array(values)


def loglik(x, ar, ma, mean=0.0, sigma2=None):
    """By a dense Cholesky factorisation; without σ², at the best one."""
    n = len(x)
    factor = linalg.cholesky(linalg.toeplitz(acov(ar, ma, n - 1)), lower=True)
    squares = np.sum(linalg.solve_triangular(factor, x - mean, lower=True) ** 2)
    sigma2 = squares / n if sigma2 is None else sigma2
    return (
        -0.5 * (n * np.log(2 * np.pi * sigma2) + squares / sigma2) - np.log(np.diag(factor)).sum()
    )


def ma1_profile(x, thetas):
    """Log-likelihoods less a constant, (reps, len(thetas)), by the covariance's eigenvectors."""
    n = x.shape[1]
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    powers = (x @ np.sin(np.outer(np.arange(1, n + 1), angles))) ** 2
    if thetas.ndim == 1:
        eigenvalues = 1 + thetas**2 + 2 * thetas * np.cos(angles)[:, None]
        return -n / 2 * np.log(powers @ (1 / eigenvalues)) - np.log(eigenvalues).sum(0) / 2
    eigenvalues = 1 + thetas**2 + 2 * thetas * np.cos(angles)  # one θ for each series
    return -n / 2 * np.log((powers / eigenvalues).sum(1)) - np.log(eigenvalues).sum(1) / 2


def residuals(x, ar, ma, mean=0.0, skip=0):
    filtered = signal.lfilter(np.r_[1, -np.asarray(ar)], 1, x - mean)[skip:]
    return signal.lfilter([1], np.r_[1, ma], filtered)


def backcast_squares(x, ar, ma, mean=0.0, past=600):
    """Box and Jenkins's cycle, by filtering the reversed series and letting it run on."""
    phi, theta, p = np.r_[1, -np.asarray(ar)], np.r_[1, ma], len(ar)
    reverse = list(x[::-1] - mean)
    shocks = [*np.zeros(p), *residuals(np.array(reverse), ar, ma, skip=p), *np.zeros(past)]
    for t in range(len(x), len(x) + past):
        from_ar = sum(c * reverse[t - i] for i, c in enumerate(ar, 1))
        reverse.append(from_ar + sum(c * shocks[t - j] for j, c in enumerate(ma, 1)))
    return np.sum(signal.lfilter(phi, theta, reverse[::-1]) ** 2)


def sample_acov(x, lags):
    return np.array([x[k:] @ x[: len(x) - k] for k in range(lags + 1)]) / len(x)
