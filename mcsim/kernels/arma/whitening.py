"""Exact innovations of a stationary ARMA, in time proportional to its longest lag.

The Kalman filter moves a whole covariance matrix at each step. But the covariance of a stationary
series is Toeplitz, and Schur's recursion needs only two vectors: the covariances of the values to
come with the newest forward prediction error, and with the oldest backward one. Past the MA lags
both obey the AR recursion, so max(p, q) + 1 entries tell all. This is the Chandrasekhar form of
Morf, Sidhu and Kailath, "Some new algorithms for recursive estimation in constant, linear,
discrete-time systems".
"""

from mcsim.kernels.algebra.elementary import INFINITY, copy, sum_of_logs
from mcsim.kernels.algebra.ladder import ar_autocovariances, filtered_autocovariances
from mcsim.kernels.arma.factors import Shape, degrees, multiply_out
from mcsim.kernels.compiler import inline, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Mask, splat, sqrt, vector, where

# Fed to the recursion in place of zero, so that it never decays into slow denormals.
_HUM = 1e-100


@routine
def autocovariances(ar: Block, ma: Block, acov: Block) -> Mask:
    """For σ² = 1. Returns the stationary lanes."""
    pure = vector(len(acov) + len(ma))
    stationary = ar_autocovariances(ar, pure)
    filtered_autocovariances(pure, ma, acov)
    return stationary


@inline
def continued(sequence: Block, ar: Block, last: int) -> Lanes:
    """Entry `last` of a sequence that obeys the AR recursion."""
    value = splat(_HUM)
    for lag in range(len(ar), 0, -1):
        value -= ar[lag - 1] * sequence[last - lag]
    return value


@inline
def _innovation(x: Block, t: int, ahead: Block, inverse: Lanes, scale: Lanes) -> Lanes:
    """x[t] ← its scaled innovation. Returns the gain with which the predictions learn from it."""
    error = x[t] - ahead[0]
    x[t] = error * scale
    return error * inverse


@routine
def whiten(model: Block, shape: Shape, columns: Blocks, states: Blocks, variances: Block) -> Lanes:
    """Replace each column by its innovations, scaled to the errors' variance.

    Returns the log determinant of the covariance for σ² = 1, or infinity if there is none.
    `variances` gets its factors. `states` has a row of zeros for each column, one longer than the
    longest lag, and is left with the predictions of the next values.
    """
    p, q = degrees(shape)
    reach = max(p, q)
    ar, ma, backward, forward = vector(p), vector(q), vector(reach + 2), vector(reach + 1)
    multiply_out(model, shape, ar, ma)
    sound = autocovariances(ar, ma, backward)
    copy(forward, backward)
    backward = backward[1:]
    for t in range(len(variances)):
        variances[t] = variance = forward[0]
        sound &= variance > 0.0
        inverse = 1.0 / variance
        scale = sqrt(inverse)
        for column in range(1, len(columns)):
            ahead = states[column]
            gain = _innovation(columns[column], t, ahead, inverse, scale)
            for i in range(reach):
                ahead[i] = ahead[i + 1] + gain * forward[i + 1]
            ahead[reach] = continued(ahead, ar, reach)

        # The first column shares its pass with the recursion.
        ahead, reflection = states[0], backward[0] * inverse
        gain = _innovation(columns[0], t, ahead, inverse, scale)
        forward[0] = variance - reflection * backward[0]
        for i in range(reach):
            newer, older = forward[i + 1], backward[i + 1]
            ahead[i] = ahead[i + 1] + gain * newer
            forward[i + 1], backward[i] = newer - reflection * older, older - reflection * newer
        if p:
            ahead[reach], backward[reach] = (
                continued(ahead, ar, reach),
                continued(backward, ar, reach),
            )
        else:
            backward[reach] = _HUM
    return where(sound, sum_of_logs(variances), INFINITY)
