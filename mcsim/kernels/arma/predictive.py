"""Draws from the posterior of an ARIMA's coefficients, and the forecast distribution at each.

Each lane runs one Markov chain. It moves over angles whose sines are the reflection coefficients.
Every angle gives an admissible model, a likelihood is about equally wide at every angle, and a flat
prior on an angle is the arcsine prior on its reflection.

The mean, any regression coefficients and σ are integrated out exactly, under flat priors on the
first two and on log σ. Given the ARMA coefficients, a future value then has Student's t
distribution, as it does in any regression.
"""

import math

from mcsim.kernels.arma.filters import Filter, run_filter, whiten
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, matrix, splat, sqrt, uniform, vector, where
from mcsim.kernels.math.elementary import (
    INFINITY,
    clip,
    copy,
    copy_where,
    dot,
    exp,
    fill,
    log,
    minimum,
    sine_and_cosine,
    sum_of_logs,
)
from mcsim.kernels.math.lag_polynomials import Shape, degrees, step_up_factors
from mcsim.kernels.math.linear_algebra import clear, solve
from mcsim.kernels.methods.regression import log_determinant_of, regress

# Each series is stored with its regressors after it, end to end. An unknown mean counts as one of
# the regressors, namely the trend that a mean of 1 adds to the series.

# What a Markov chain needs: the model's orders and period, the Kalman filter's inputs, the
# workspace, and room for the regression's cross-product matrix and coefficients. The workspace has
# the variances, then the innovations of each column, and then the predictions of each.
_Problem = tuple[Shape, Filter, Blocks, Blocks, Block]
# The log marginal likelihood of the ARMA coefficients, and the estimate of σ².
_Evidence = tuple[Lanes, Lanes]


@routine
def _integrate(problem: _Problem, n: int, log_determinant: Lanes, count: Lanes) -> _Evidence:
    """Integrate the regression coefficients and σ out of the likelihood.

    Returns the log marginal likelihood and the estimate of σ². Of the n times, `count` are
    observed.
    """
    _, _, work, gram, weights = problem
    squares = regress(work[1 : 2 + len(weights)], n, gram, weights)
    count -= len(weights)
    evidence = -0.5 * (log_determinant + log_determinant_of(gram) + count * log(squares))
    is_valid = (squares > 0.0) & (abs(evidence) < INFINITY)
    return where(is_valid, evidence, -INFINITY), squares / count


@routine
def _model_at(angles: Block, shape: Shape, model: Block) -> None:
    for i in range(len(angles)):
        model[i] = sine_and_cosine(angles[i])[0]
    step_up_factors(model, shape)


@routine
def _regress_differences(angles: Block, steps: Block, problem: _Problem) -> _Evidence:
    """The log marginal likelihood and the estimate of σ², from the differences of a series without
    gaps. `angles` has the arcsines of the model's reflection coefficients."""
    shape, _, work, _, weights = problem
    columns = work[1 : 2 + len(weights)]
    n = len(steps) // len(columns)
    model, states = vector(len(angles)), matrix(len(columns), max(degrees(shape)) + 1)
    _model_at(angles, shape, model)
    for column in range(len(columns)):
        copy(columns[column][:n], steps[column * n :])
    log_determinant = whiten(model, shape, columns, states, work[0][:n])
    return _integrate(problem, n, log_determinant, splat(n))


@routine
def _regress_levels(angles: Block, levels: Block, n: int, end: int, problem: _Problem) -> _Evidence:
    """The log marginal likelihood and the estimate of σ², from the first n undifferenced values, by
    the Kalman filter. The filter goes on predicting up to time `end`."""
    shape, setup, work, _, weights = problem
    model, variances, length = vector(len(angles)), work[0][:end], len(work[0])
    x, predictions = levels[:end], work[2 + len(weights) :]
    _model_at(angles, shape, model)
    for column in range(len(predictions)):
        copy(predictions[column][:end], levels[column * length :])
    is_valid, count = run_filter(model, shape, setup, x, predictions, variances), splat(0.0)
    for t in range(n):
        counts = (x[t] == x[t]) & (variances[t] == variances[t])
        count += where(counts, 1.0, 0.0)
        variances[t] = where(counts, variances[t], 1.0)
        is_valid &= variances[t] > 0.0
        scale = 1.0 / sqrt(variances[t])
        for column in range(len(predictions)):
            error = levels[column * length + t] - predictions[column][t]
            work[1 + column][t] = where(counts, error * scale, 0.0)
    return _integrate(problem, n, where(is_valid, sum_of_logs(variances[:n]), INFINITY), count)


@routine
def _forecast(
    angles: Block, levels: Block, n: int, problem: _Problem, locations: Block, scales: Block
) -> None:
    """Compute the location and scale of the t distribution of each future value.

    A scale is NaN if the Kalman filter breaks down.
    """
    _, _, work, gram, weights = problem
    length, predictions = len(work[0]), work[2 + len(weights) :]
    effects, solved = vector(len(weights)), vector(len(weights))
    evidence, sigma2 = _regress_levels(angles, levels, n, length, problem)
    for step in range(len(locations)):
        t = length - len(locations) + step
        for j in range(len(weights)):
            effects[j] = solved[j] = levels[(j + 1) * length + t] - predictions[j + 1][t]
        solve(gram, solved)
        variance = work[0][t] + dot(effects, solved)
        locations[step] = predictions[0][t] + dot(effects, weights)
        scales[step] = where(evidence > -INFINITY, sqrt(sigma2 * variance), math.nan)


# The differenced series with its regressors, which is empty if values are missing; the
# undifferenced series with its regressors; and the number of past values.
_Data = tuple[Block, Block, int]


@routine
def _log_posterior(angles: Block, data: _Data, problem: _Problem) -> Lanes:
    steps, levels, n = data
    if len(steps):
        return _regress_differences(angles, steps, problem)[0]
    return _regress_levels(angles, levels, n, n, problem)[0]


@routine
def _choose_start(starts: Block, angles: Block, data: _Data, problem: _Problem) -> Lanes:
    """Choose the chain's first model from `starts`, store it in `angles`, and return its log
    posterior.

    Earlier starts are preferred. The log posterior of a typical draw is half the dimension below
    the peak, so a later start must gain more than that to be chosen.
    """
    size, best = len(angles), splat(-INFINITY)
    fill(angles, 0.0)
    for first in range(0, len(starts), max(size, 1)):
        start = starts[first : first + size]
        value = _log_posterior(start, data, problem)
        is_better = value > best + 0.5 * size
        copy_where(is_better, angles, start)
        best = where(is_better, value, best)
    return best


# The robust adaptive Metropolis algorithm of Vihola (2012), "Robust adaptive Metropolis algorithm
# with coerced acceptance rate". A move is a matrix times a vector of independent noise. During the
# burn-in the matrix learns the shape of the posterior, and after that it is fixed.


_LOGISTIC_SD = math.pi / math.sqrt(3)


@inline
def _propose(angles: Block, spread: Blocks, noise: Block, move: Block, proposal: Block) -> None:
    """Propose the chain's next point, which is `angles` + `spread` × `noise`, wrapped to lie within
    ±π."""
    for i in range(len(angles)):
        move[i] = dot(spread[i], noise)
        angle = angles[i] + clip(move[i], -math.pi, math.pi)
        turns = where(angle > math.pi, 1.0, where(angle < -math.pi, -1.0, 0.0))
        proposal[i] = angle - 2 * math.pi * turns


@inline
def _adapt(spread: Blocks, noise: Block, move: Block, acceptance: Lanes, iteration: int) -> None:
    """Stretch the proposals along a move that was likely to be accepted, or else shrink them."""
    size = len(noise)
    # The best rate of acceptance falls from 0.44 in one dimension to 0.234 in many.
    excess = acceptance - (0.234 + 0.206 / size)
    rate = minimum(size * exp(-2 / 3 * log(splat(iteration + 1.0))), 1.0)
    stretch = (sqrt(1.0 + rate * excess) - 1.0) / dot(noise, noise)
    for i in range(size):
        for j in range(size):
            spread[i][j] += stretch * move[i] * noise[j]


@kernel
def sample_forecasts(
    steps: Blocks,
    levels: Blocks,
    seeds: Blocks,
    starts: Blocks,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    differences: Block,
    workspace: Blocks,
    horizon: int,
    burn_in: int,
    thinning: int,
    draws: int,
    work: Blocks,
    locations: Blocks,
    scales: Blocks,
) -> None:
    """Run a Markov chain in each lane, and forecast from its model at every `thinning`-th step.

    In `levels` each series is followed by `horizon` NaNs, and each regressor by its future values.
    `steps` has the differenced series, or no rows if values are missing. `starts` has several
    starting models, one after another, as the arcsines of their reflection coefficients. For each
    draw in turn, `locations` and `scales` get the t distributions of the furthest forecasts, as
    many as they have rows for.
    """
    shape, regressors = (p, seasonal_p, q, seasonal_q, period), len(levels[0]) // len(work[0]) - 1
    gram, weights = matrix(regressors, regressors), vector(regressors)
    problem = shape, (differences, workspace), work, gram, weights
    size, n = p + seasonal_p + q + seasonal_q, len(work[0]) - horizon
    reported = len(scales[0]) // draws
    angles, proposal, noise, move = vector(size), vector(size), vector(size), vector(size)
    spread = matrix(size, size)
    for block in range(len(levels)):
        seed, data = seeds[block][0], (steps[block], levels[block], n)
        clear(spread)
        for i in range(size):
            # The first proposals are scaled by 1 / √n, which is about the standard error of the
            # arcsine of a reflection coefficient, given the others.
            spread[i][i] = 2.38 / math.sqrt(size * (n - len(differences)))
        current = _choose_start(starts[block], angles, data, problem)
        for iteration in range(burn_in + draws * thinning):
            first_number = iteration * (size + 1)
            for i in range(size):
                share = uniform(seed, first_number + i)
                noise[i] = log(share / (1.0 - share)) * (1.0 / _LOGISTIC_SD)
            _propose(angles, spread, noise, move, proposal)
            proposed = _log_posterior(proposal, data, problem)
            acceptance = where(proposed > -INFINITY, exp(minimum(proposed - current, 0.0)), 0.0)
            is_accepted = uniform(seed, first_number + size) < acceptance
            copy_where(is_accepted, angles, proposal)
            current = where(is_accepted, proposed, current)
            if iteration < burn_in:
                _adapt(spread, noise, move, acceptance, iteration)
            elif (iteration - burn_in + 1) % thinning == 0:
                first = (iteration - burn_in) // thinning * reported
                _forecast(
                    angles,
                    levels[block],
                    n,
                    problem,
                    locations[block][first : first + reported],
                    scales[block][first : first + reported],
                )
