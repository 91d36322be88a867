"""The evidence (marginal likelihood) of many models of a series, for the Bayesian estimators.

Here the lanes hold different models of one series. The Gaussian evidence is exact, for flat priors
on the mean and on log σ. If `windows` are given, the errors' distribution is integrated out too:
the evidence is multiplied by the prior mean of the Bayes factors of several families against the
normal. Each factor is exp(n × the entropy that the family saves on the errors), with a penalty
for the family's parameters. An entropy here is minus the mean log density of the errors.
"""

import math

from mcsim.kernels.arma.filters import whiten
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    WIDTH,
    Block,
    Blocks,
    Lanes,
    Table,
    any_lane,
    by_lane,
    exponent,
    mantissa,
    matrix,
    splat,
    sqrt,
    vector,
    where,
)
from mcsim.kernels.math.elementary import (
    INFINITY,
    SUBNORMAL_GUARD,
    add_logs,
    advance,
    clip,
    copy,
    dot,
    every_lane,
    exp,
    fill,
    log,
    maximum,
    minimum,
    sort,
)
from mcsim.kernels.math.lag_polynomials import (
    Shape,
    degrees,
    divide,
    multiply,
    multiply_out,
    step_up_factors,
)
from mcsim.kernels.methods.robust_losses import normal_entropy

# A product of this many numbers between 1e-19 and 1e19 neither overflows nor underflows.
_FACTORS = 16
_LOG_TWO = math.log(2.0)


@routine
def spacing_entropy(ordered: Block, width: int, floor: Lanes) -> Lanes:
    """The spacing estimate of the entropy of sorted values, up to a constant.

    It is the mean log distance between values that are `width` ranks apart, or as far apart as the
    ends allow. See Vasicek (1976), "A test for normality based on sample entropy".
    """
    n, half = len(ordered), width // 2
    product, powers_of_two = splat(1.0), splat(0.0)
    for first in range(0, n - width, _FACTORS):
        part = splat(1.0)
        for i in range(first, min(first + _FACTORS, n - width)):
            part *= ordered[i + width] - ordered[i] + floor
        product *= part
        product, powers_of_two = mantissa(product), powers_of_two + exponent(product)
    lowest, highest = ordered[0], ordered[n - 1]
    for first in range(half, width, _FACTORS // 2):
        part = splat(1.0)
        for i in range(first, min(first + _FACTORS // 2, width)):
            part *= (ordered[i] - lowest + floor) * (highest - ordered[n - 1 - i] + floor)
        product *= part
        product, powers_of_two = mantissa(product), powers_of_two + exponent(product)
    return (log(product) + _LOG_TWO * powers_of_two) * (1.0 / n)


@inline
def _student_means(squared: Block, factor: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The mean of log(1 + factor × error²), and its first two derivatives in log factor.

    The derivatives need Σ 1 / a and Σ 1 / a² for a = 1 + factor × error². Both follow from the
    first three coefficients of the polynomial Π (a + z), which saves a division for each error.
    """
    n = len(squared)
    product, powers_of_two, inverses, squares = splat(1.0), splat(0.0), splat(0.0), splat(0.0)
    for first in range(0, n, _FACTORS):
        part = (splat(1.0), splat(0.0), splat(0.0))
        for t in range(first, min(first + _FACTORS, n)):
            part = advance(part, minimum(1.0 + factor * squared[t], 1e19), splat(0.0))
        inverse = 1.0 / part[0]
        total = part[1] * inverse
        inverses += total
        squares += total * total - 2.0 * part[2] * inverse
        product *= part[0]
        product, powers_of_two = mantissa(product), powers_of_two + exponent(product)
    logs = log(product) + _LOG_TWO * powers_of_two
    return logs * (1.0 / n), 1.0 - inverses * (1.0 / n), (inverses - squares) * (1.0 / n)


_MAX_ITERATIONS = 30
# The search for the scale of Student's t stops when a Newton step in log(1 / scale²) is shorter
# than this. A quadratic then extrapolates the entropy to its minimum.
_SCALE_TOL = 0.2


@routine
def least_student_entropy(
    squared: Block, df: float, start: Lanes, most: Lanes
) -> tuple[Lanes, Lanes]:
    """The least mean negative log density of the errors under Student's t, over its scale.

    The density's constant is left out. Also returns the best precision (1 / scale²), which is
    sought from `start` and is at most `most`. `squared` has the squares of the errors.
    """
    precision, running = minimum(start, most), every_lane()
    entropy, longest, previous = splat(0.0), splat(4.0), splat(0.0)
    for _ in range(_MAX_ITERATIONS):
        value, slope, curvature = _student_means(squared, precision * (1.0 / df))
        slope, curvature = maximum(slope, 1e-15), maximum(curvature, 1e-15)
        step = minimum(-log((df + 1.0) * slope) * slope / curvature, log(most / precision))
        longest = where(step * previous < 0.0, 0.5 * abs(previous), longest)
        previous = step = clip(step, -longest, longest)
        tails = 0.5 * (df + 1.0) * (value + step * (slope + 0.5 * step * curvature))
        entropy = where(running, tails, entropy)
        precision = where(running, precision * exp(step), precision)
        running &= abs(step) > _SCALE_TOL
        if not any_lane(running):
            break
    return entropy - 0.5 * log(precision), precision


@inline
def _neighbours_across_gap(neighbours: Lanes, gap: Lanes) -> Lanes:
    reach = maximum(1.0 - gap, 0.0)
    return (neighbours + 1.0) * (reach * reach)


@routine
def atom_entropy(ordered: Block, width: Lanes, workspace: Block) -> Lanes:
    """The leave-one-out entropy of sorted values, under a discrete distribution.

    Values within `width` of each other count partly as tied. A neighbour's weight is the product of
    (1 − gap / width)² over the gaps between the two, so it is 1 for an exact tie and 0 at a
    distance of `width`. That takes one pass each way. As in a Dirichlet process, one more neighbour
    is spread over the range, so that a new value is possible.
    """
    n, inverse = len(ordered), 1.0 / width
    spread_out = maximum(width / (ordered[n - 1] - ordered[0] + width), 1e-19)
    below = above = splat(0.0)
    workspace[0] = spread_out
    for i in range(1, n):
        below = _neighbours_across_gap(below, (ordered[i] - ordered[i - 1]) * inverse)
        workspace[i] = below + spread_out
    product, powers_of_two = workspace[n - 1], splat(0.0)
    for last in range(n - 2, -1, 1 - _FACTORS):
        for i in range(last, max(last + 1 - _FACTORS, -1), -1):
            above = _neighbours_across_gap(above, (ordered[i + 1] - ordered[i]) * inverse)
            product *= workspace[i] + above
        product, powers_of_two = mantissa(product), powers_of_two + exponent(product)
    return log(width * n) - (log(product) + _LOG_TWO * powers_of_two) * (1.0 / n)


# The rows of the results for each model.
EVIDENCE, SQUARES, MEAN, MEAN_INFORMATION, NONPARAMETRIC_SHARE = range(5)
RESULTS = 5
# The columns of `selected`: the index of a series, the resolution of its recorded values, and
# whether any of them are tied.
SERIES, RESOLUTION, HAS_TIES = range(3)
# The columns of `windows`, which has a row for each spacing estimate of entropy: how many ranks the
# spacings span, the estimate's constant, and its log prior weight.
_WIDTH, _CONSTANT, _WEIGHT = range(3)
# The normal distribution has half of the prior probability. The rest is shared by Student's t, the
# histograms, and the discrete distributions, whose points of mass are called atoms.
_LOG_NORMAL_WEIGHT, LOG_FAMILY_WEIGHT = math.log(1 / 2), math.log(1 / 6)
# For each Student's t distribution that is tried, its degrees of freedom and its log density at
# zero.
_STUDENTS = ((1.0, -math.log(math.pi)), (3.0, math.log(2 / (math.pi * math.sqrt(3)))))
_LOG_STUDENT_WEIGHT = LOG_FAMILY_WEIGHT - math.log(len(_STUDENTS))


@inline
def _total(values: Block) -> Lanes:
    total = splat(0.0)
    for t in range(len(values)):
        total += values[t]
    return total


@inline
def _subtract(target: Block, multiple: Lanes, source: Block) -> None:
    for t in range(len(target)):
        target[t] -= multiple * source[t]


@inline
def _load(x: Table, lane: int, mean: Lanes, target: Block) -> None:
    """Fill `target` with copies of series number `lane` of the block x, one for each model, less
    that model's mean."""
    for t in range(len(x)):
        target[t] = x[t][lane] - mean


# What the Gaussian likelihood needs: the log determinant of the covariance, the innovations' sum of
# squares, their sum, and the mean with its information at σ = 1.
_Gaussian = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]


@routine
def _gaussian(
    x: Table, lane: int, model: Block, shape: Shape, columns: Blocks, workspace: Block
) -> _Gaussian:
    """The terms of the Gaussian likelihood of one series, under several models at once.

    The mean is estimated if `columns` has a second row. The innovations are left in columns[0].
    """
    errors, mean, information = columns[0], splat(0.0), splat(0.0)
    _load(x, lane, mean, errors)
    if len(columns) > 1:
        fill(columns[1], 1.0)
    states = matrix(len(columns), max(degrees(shape)) + 1)
    log_determinant = whiten(model, shape, columns, states, workspace)
    if len(columns) > 1:
        information = dot(columns[1], columns[1])
        mean = dot(columns[1], errors) / information
        _subtract(errors, mean, columns[1])
    return log_determinant, dot(errors, errors), _total(errors), mean, information


@routine
def _gaussian_of_ma1(
    x: Table, lane: int, theta: Lanes, fit_mean: bool, needs_sum: bool
) -> _Gaussian:
    """As `_gaussian` for an MA(1), in one pass that stores nothing.

    The first t values have the determinant Dₜ = 1 + θ² Dₜ₋₁. The innovation is wₜ / √(Dₜ Dₜ₋₁),
    where wₜ = Dₜ₋₁ xₜ − θ wₜ₋₁, so no step waits for a division. The innovations are summed only
    if `needs_sum`, since their square roots would triple the time.
    """
    determinant = splat(1.0)
    data = ones = squares = products = information = total = total_of_ones = splat(0.0)
    for t in range(len(x)):
        earlier, determinant = determinant, 1.0 + theta * theta * determinant
        weight = 1.0 / (earlier * determinant)
        data, ones = earlier * x[t][lane] - theta * data, earlier - theta * ones
        squares += weight * data * data
        if fit_mean:
            products += weight * ones * data
            information += weight * ones * ones
        if needs_sum:
            root = sqrt(weight)
            total, total_of_ones = total + root * data, total_of_ones + root * ones
    mean = products / information if fit_mean else splat(0.0)
    squares = maximum(squares - mean * products, 0.0)
    return log(determinant), squares, total - mean * total_of_ones, mean, information


# The errors of a model with an MA part.
#
# Its innovations are not its errors, even at the true coefficients. Each also holds a share of all
# the earlier errors, which near an MA unit root dies out very slowly. That smears an outlier over
# the series and blurs any atoms, so the true model would lose to θ = 0, which smears nothing. The
# errors are instead the residuals of the recursion, plus a transient for each of the q errors
# before the series. Those few errors are fitted.


_REWEIGHTINGS = 4
# Pairs of errors are weighted as under a Cauchy distribution, whose squared scale is this share of
# its maximum likelihood update. The scale then shrinks to zero if more than a fifth of the pairs
# can be made equal.
_SHRINKAGE = 0.25
_LEAST_SQUARE = 1e-30
_MOST_PAIRS = 64
# For discrete errors, the error before the series is started at the tightest cluster of _CLUSTER
# candidate values. A cluster's width counts as at least _LEAST_WIDTH standard deviations of the
# errors. It is inflated by _TILT for each squared standard error between it and the least-squares
# estimate.
_CLUSTER, _LEAST_WIDTH, _TILT = 6, 0.01, 0.15
# After starting from such a cluster, the first weights have this squared scale, as a share of the
# errors' variance.
_NEAR_TIE = 0.003


@routine
def _fit_by_least_squares(errors: Block, ma: Block, transients: Blocks) -> None:
    """Remove from the residuals the effect of the errors before the series, by least squares.

    `transients` gets an orthonormal basis of the effects that those errors can have.
    """
    for k in range(len(ma)):
        transient = transients[k][: len(errors)]
        fill(transient, SUBNORMAL_GUARD)
        transient[k] = 1.0
        divide(transient, ma, len(ma))
        for earlier in range(k):
            _subtract(transient, dot(transient, transients[earlier]), transients[earlier])
        scale = 1.0 / sqrt(dot(transient, transient))
        for t in range(len(transient)):
            transient[t] *= scale
        _subtract(errors, dot(errors, transient), transient)


@routine
def _differences_of_pairs(values: Block, differences: Block) -> None:
    """Fill `differences` with each of the earliest values less each of two much later ones.

    The errors before the series affect the earliest values most, so these differences reveal them.
    """
    n, half = len(values), len(differences) // 2
    # The two values of a pair are an odd number of steps apart, so that an effect which alternates
    # in sign does not cancel.
    for turn, back in enumerate((min(n // 3, half) | 1, (min(n // 2, 2 * half) - 2) | 1)):
        for t in range(half):
            differences[turn * half + t] = (
                values[t] - values[t - back if t >= back else n + t - back]
            )


@routine
def _commonest_ratio(gaps: Block, slopes: Block, variance: Lanes, ratios: Block) -> Lanes:
    """The size of an error before the series that makes the most pairs of residuals equal.

    Each pair is made equal by its gap / slope, so this is the tightest cluster of those ratios.
    """
    for i in range(len(gaps)):
        ratios[i] = gaps[i] / where(slopes[i] == 0.0, SUBNORMAL_GUARD, slopes[i])
    sort(ratios)
    least, best = splat(INFINITY), splat(0.0)
    floor, tilt = _LEAST_WIDTH * sqrt(variance), _TILT / variance
    for i in range(len(ratios) - _CLUSTER):
        middle = ratios[i + _CLUSTER // 2]
        width = (ratios[i + _CLUSTER] - ratios[i] + floor) * (1.0 + tilt * middle * middle)
        best, least = where(width < least, middle, best), minimum(width, least)
    return best


@routine
def _fit_by_pairs(errors: Block, squares: Lanes, transients: Blocks, has_ties: bool) -> None:
    """Re-estimate the errors before the series, so that residuals far apart in time agree.

    The method is reweighted least squares on differences of pairs. The difference of two
    independent errors has its mode at zero, whatever their distribution and mean. So one loss
    serves for outliers, skewness and discrete errors. `squares` is the errors' sum of squares.
    """
    q, pairs = len(transients), 2 * min(len(errors), _MOST_PAIRS // 2)
    gaps, slopes, multiples = vector(pairs), matrix(q, pairs), vector(q)
    _differences_of_pairs(errors, gaps)
    for k in range(q):
        _differences_of_pairs(transients[k][: len(errors)], slopes[k])
    squared_scale = squares * (1.0 / len(errors)) + _LEAST_SQUARE
    if has_ties:
        # Discrete errors give the loss many local minima, so it must start in the right one.
        ratios = vector(pairs)
        for k in range(q):
            multiples[k] = _commonest_ratio(gaps, slopes[k], squared_scale, ratios)
            _subtract(gaps, multiples[k], slopes[k])
        squared_scale *= _NEAR_TIE
    for _ in range(_REWEIGHTINGS):
        for k in range(q):
            weights = products = leverage = splat(0.0)
            for first in range(0, pairs, 2):
                # Two weights share one division, which is the slowest step.
                one = squared_scale + gaps[first] * gaps[first]
                other = squared_scale + gaps[first + 1] * gaps[first + 1]
                inverse = 1.0 / (one * other)
                for i, weight in ((first, other * inverse), (first + 1, one * inverse)):
                    slope = slopes[k][i]
                    weights += weight
                    products += weight * slope * gaps[i]
                    leverage += weight * slope * slope
            step = products / (leverage + 1e-9 * weights)
            multiples[k] += step
            _subtract(gaps, step, slopes[k])
        # Each weight times its squared gap is 1 − weight × squared scale.
        weighted_square = pairs / weights - squared_scale
        squared_scale = maximum(_SHRINKAGE * weighted_square, _LEAST_SQUARE)
    for k in range(q):
        _subtract(errors, multiples[k], transients[k])


@routine
def _recover_errors(
    x: Block, model: Block, shape: Shape, errors: Block, transients: Blocks
) -> None:
    """Estimate a model's errors from the series `x`, after its first p values.

    They are the conditional residuals, corrected for q earlier errors that are fitted by least
    squares.
    """
    p, q = degrees(shape)
    ar, ma = vector(p), vector(q)
    multiply_out(model, shape, ar, ma)
    fill(errors[:q], 0.0)
    multiply(errors[q:], x, ar)
    divide(errors, ma, q)
    _fit_by_least_squares(errors, ma, transients)


@routine
def _recover_errors_of_ma1(
    x: Table, lane: int, mean: Lanes, theta: Lanes, errors: Block, transient: Block
) -> None:
    """As `_recover_errors` for an MA(1), with both recursions and their sums in one pass."""
    error = products = splat(0.0)
    power = squares = splat(1.0)
    errors[0] = error
    for t in range(len(x)):
        error, power = (x[t][lane] - mean) - theta * error, SUBNORMAL_GUARD - theta * power
        errors[t + 1] = error
        products, squares = products + error * power, squares + power * power
    power = 1.0 / sqrt(squares)
    multiple = products * power
    for t in range(len(errors)):
        errors[t] -= multiple * power
        transient[t], power = power, SUBNORMAL_GUARD - theta * power


@inline
def _extremes(values: Block) -> tuple[Lanes, Lanes]:
    low = high = values[0]
    for t in range(1, len(values)):
        low, high = minimum(low, values[t]), maximum(high, values[t])
    return low, high


@routine
def _log_bayes_factor(
    errors: Block,
    unsettled: int,
    innovations: tuple[int, Lanes, Lanes],
    fit_mean: bool,
    windows: Table,
    resolution: float,
    workspace: Block,
) -> tuple[Lanes, Lanes]:
    """The log Bayes factor of the non-normal error distributions against the normal.

    Also returns the share of it that comes from the discrete distributions and the histograms. The
    normal is judged on the innovations, given by their number, sum and sum of squares. The first
    `unsettled` errors are still affected by the unknown values before the series.
    """
    n, free = len(errors), innovations[0] - fit_mean
    mean, mean_square = innovations[1] * (1.0 / n), innovations[2] * (1.0 / n)
    low, high = _extremes(errors[unsettled:])
    sort(errors)
    spread = errors[n - 1 - n // 4] - errors[n // 4]
    floor = maximum(spread * (1.0 / n), resolution)

    centre = 0.5 * (errors[(n - 1) // 2] + errors[n // 2]) if fit_mean else splat(0.0)
    for t in range(n):
        workspace[t] = (errors[t] - centre) * (errors[t] - centre)
    normal, parametric = normal_entropy(mean_square), splat(_LOG_NORMAL_WEIGHT)
    start, most = 4.0 / (spread * spread), 1.0 / (floor * floor)
    for df, constant in _STUDENTS:
        entropy, precision = least_student_entropy(workspace, df, start, most)
        parametric = add_logs(
            parametric, free * (normal - entropy + constant) + _LOG_STUDENT_WEIGHT
        )
        # The next t distribution has lighter tails and so a wider scale. Its search starts from
        # half of this 1 / scale².
        start = 0.5 * precision

    # The entropies of the atoms and the histograms do not depend on location. So the normal that
    # they are compared with has its mean removed too.
    normal = normal_entropy(mean_square - mean * mean)
    nonparametric = free * (normal - atom_entropy(errors, floor, workspace)) + LOG_FAMILY_WEIGHT
    # The earliest errors are poorly estimated. If the true errors are bounded, one estimate beyond
    # the bounds would stretch the histograms, and the coefficients would be badly distorted to
    # bring it back.
    for t in range(unsettled):
        errors[t], errors[n - 1 - t] = maximum(errors[t], low), minimum(errors[n - 1 - t], high)
    for k in range(len(windows)):
        window = windows[k]
        entropy = spacing_entropy(errors, int(window[_WIDTH]), floor) + window[_CONSTANT]
        nonparametric = add_logs(nonparametric, free * (normal - entropy) + window[_WEIGHT])
    total = add_logs(parametric, nonparametric)
    return total, exp(nonparametric - total)


@kernel
def evaluate_evidence(
    series: Blocks,
    selected: Table,
    points: Blocks,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    windows: Table,
    columns: Blocks,
    work: Blocks,
    found: Blocks,
) -> None:
    """Compute the log marginal likelihood, sum of squares and mean of many models of each series.

    For each row of `selected` in turn, `points` has one row for each reflection coefficient, and
    `found` has RESULTS rows. The models run along those rows. `columns` is workspace with a row as
    long as the series, and a second if there is a mean. `work` has two rows, and one more for each
    error before the series that is to be fitted. They are longer than the series by the number of
    those errors.
    """
    shape, size = (p, seasonal_p, q, seasonal_q, period), len(points) // len(selected)
    model, recovered, transients = vector(size), work[0], work[2:]
    # `transients` and `workspace` are never in use at the same time, so they share a row. That
    # leaves more room in the processor's cache.
    workspace = work[2 if len(transients) else 1]
    fit_mean, n, ar_lags = len(columns) > 1, len(series[0]), degrees(shape)[0]
    unsettled = min(ar_lags + (n // 32 if len(transients) else 0), n // 2)
    is_ma1, is_adaptive = size == 1 and q == 1, len(windows) > 0
    for row in range(len(selected)):
        index, resolution = int(selected[row][SERIES]), selected[row][RESOLUTION]
        has_ties = selected[row][HAS_TIES] > 0.0
        x, lane = by_lane(series[index // WIDTH]), index % WIDTH
        for block in range(len(found[0])):
            for i in range(size):
                model[i] = points[row * size + i][block]
            step_up_factors(model, shape)
            if is_ma1:
                gaussian = _gaussian_of_ma1(x, lane, model[0], fit_mean, is_adaptive)
            else:
                gaussian = _gaussian(x, lane, model, shape, columns, workspace[:n])
            log_determinant, squares, total, mean, information = gaussian
            if fit_mean:
                log_determinant += log(information)
            evidence = -0.5 * (log_determinant + (n - fit_mean) * log(squares + 1e-290))
            found[RESULTS * row + SQUARES][block] = squares
            found[RESULTS * row + MEAN][block] = mean
            found[RESULTS * row + MEAN_INFORMATION][block] = information
            if is_adaptive:
                errors = recovered if len(transients) else columns[0]
                if is_ma1:
                    _recover_errors_of_ma1(x, lane, mean, model[0], errors, transients[0])
                    # For an MA(1), the least-squares errors have the same sum of squares as the
                    # innovations.
                    _fit_by_pairs(errors, squares, transients, has_ties)
                elif len(transients):
                    copy(errors[:ar_lags], columns[0])
                    _load(x, lane, mean, work[1])
                    later = errors[ar_lags:]
                    _recover_errors(work[1][:n], model, shape, later, transients)
                    _fit_by_pairs(later, dot(later, later), transients, has_ties)
                factor, share = _log_bayes_factor(
                    errors, unsettled, (n, total, squares), fit_mean, windows, resolution, workspace
                )
                found[RESULTS * row + NONPARAMETRIC_SHARE][block] = share
                evidence += factor
            found[RESULTS * row + EVIDENCE][block] = where(
                abs(evidence) < INFINITY, evidence, -INFINITY
            )
