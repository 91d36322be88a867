"""Exact one-step errors and forecasts, by the innovations algorithm.

Take z_t = x_t for the first p values, and φ(B) x_t after. The covariance matrix of z is banded, and
its factors L D Lᵀ come a row at a time: L has the weights of past innovations, and D their
variances. A model that is not stationary has no such matrix, so there the first p values are taken
as given.
"""

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Mask, matrix, splat, sqrt, vector, where
from mcsim.kernels.math.elementary import dot, fill
from mcsim.kernels.math.lag_polynomials import ar_autocovariances, divide, filtered_autocovariances

# The series z is x for the first p times, and φ(B) x after them. These three rows hold its
# covariances at each lag: for two times that are both among the first p, for one that is and one
# that is not, and for two later times.
_EARLY, _ACROSS, _LATE = range(3)


@routine
def _covariances(ar: Block, ma: Block, covariances: Blocks) -> Mask:
    """Fill in the covariances, for σ² = 1, of the series that is x for the first p times and φ(B) x
    after them. Returns which of the models are stationary."""
    p, q = len(ar), len(ma)
    pure, theta, psi = vector(p + q + 1), vector(q + 1), vector(q + 1)
    stationary = ar_autocovariances(ar, pure)
    filtered_autocovariances(pure, ma, covariances[_EARLY][:p])
    for lag in range(p):
        covariances[_EARLY][lag] = where(stationary, covariances[_EARLY][lag], 0.0 if lag else 1.0)
    for j in range(q + 1):
        theta[j] = psi[j] = ma[j - 1] if j else splat(1.0)
    divide(psi, ar, 0)
    for lag in range(q + 1):
        covariances[_ACROSS][lag] = where(stationary, dot(theta[lag:], psi), 0.0)
        covariances[_LATE][lag] = dot(theta[lag:], theta)
    return stationary


@inline
def _factor_row(t: int, p: int, covariances: Blocks, recent: Blocks, scaled: Block) -> Block:
    """Compute row t of the factorisation L D Lᵀ, indexed by lag, with D's element at lag 0.

    `recent` is a circular buffer of the latest such rows.
    """
    mask, reach = len(recent) - 1, min(len(scaled) - 1, t)
    row = recent[t & mask]
    variance = covariances[_EARLY if t < p else _LATE][0]
    for lag in range(reach, 0, -1):
        earlier = recent[(t - lag) & mask]
        value = covariances[_EARLY if t < p else _ACROSS if t - lag < p else _LATE][lag]
        for further in range(lag + 1, reach + 1):
            value -= scaled[further] * earlier[further - lag]
        scaled[lag], row[lag] = value, value / earlier[0]
        variance -= value * row[lag]
    row[0] = variance
    return row[: reach + 1]


@kernel
def predict(
    series: Blocks,
    models: Blocks,
    p: int,
    d: int,
    work: Blocks,
    residuals: Blocks,
    forecasts: Blocks,
) -> None:
    """Compute innovations and forecasts. A model is its two polynomials, and then its mean.

    `residuals`, unless it is empty, gets the innovations scaled to the variance σ². `forecasts`
    gets the forecast at each horizon. Its last row gets the error variance, for σ² = 1, of the
    furthest forecast once the differencing is undone. `work` is two rows as long as the horizon.
    """
    n, q, horizon = len(series[0]), len(models[0]) - 1 - p, len(forecasts[0]) - 1
    band, ring = max(p - 1, q), 1
    while ring <= max(p, q):
        ring *= 2
    covariances, recent, scaled = matrix(3, band + 1), matrix(ring, band + 1), vector(band + 1)
    values, errors, mask = vector(ring), vector(ring), ring - 1
    psi, responses = work[0], work[1]
    for block in range(len(series)):
        x, ar, mean, ahead = (
            series[block],
            models[block][:p],
            models[block][p + q],
            forecasts[block],
        )
        stationary = _covariances(ar, models[block][p : p + q], covariances)
        for j in range(horizon):
            psi[j] = 0.0 if j else 1.0
        divide(psi, ar, 0)
        for _ in range(d):
            for j in range(1, horizon):
                psi[j] += psi[j - 1]
        fill(responses, 0.0)
        for t in range(n + horizon):
            row, predicted = _factor_row(t, p, covariances, recent, scaled), splat(0.0)
            for lag in range(1, len(row)):
                predicted += row[lag] * errors[(t - lag) & mask]
            for lag in range(1, p + 1 if t >= p else 0):
                predicted -= ar[lag - 1] * values[(t - lag) & mask]
            values[t & mask] = x[t] - mean if t < n else predicted
            errors[t & mask] = values[t & mask] - predicted
            if t >= n:
                # Store the forecast. Then add up the effect of each future innovation, per standard
                # deviation, on the furthest value of the undifferenced series.
                ahead[t - n] = predicted + mean
                for lag in range(min(len(row), t - n + 1)):
                    weight = sqrt(recent[(t - lag) & mask][0]) * (row[lag] if lag else splat(1.0))
                    responses[t - n - lag] += weight * psi[horizon - 1 - (t - n)]
            elif len(residuals):
                residual = errors[t & mask] / sqrt(row[0])
                residuals[block][t] = where(stationary | (t >= p), residual, 0.0)
        ahead[horizon] = dot(responses, responses)
