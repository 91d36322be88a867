"""Two autoregressions, by least squares at every split of the sample.

With the equations sorted by the threshold variable, the low regime of each split is that of the
last and one equation more. So one pass of Givens rotations gives its sum of squares at every
split, and a pass from the other end gives the high regime's. This is the arranged autoregression
of Tsay, "Testing and Modeling Threshold Autoregressive Processes".
"""

from mcsim.kernels.algebra.elementary import INFINITY, every_lane
from mcsim.kernels.algebra.linear import add_equation, back_substitute
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import WIDTH, Block, Blocks, Mask, by_lane, matrix, splat, vector, where

# For values of about 1, a regressor with less than this left is collinear with the earlier ones.
_COLLINEAR = 1e-11


@inline
def _load_equation(x: Block, times: Block, rank: int, equation: Block) -> None:
    """1, the lags and the value, at the time that has this rank in each lane."""
    values, out, p = by_lane(x), by_lane(equation), len(equation) - 2
    for lane in range(WIDTH):
        t = int(by_lane(times)[rank][lane])
        out[0][lane], out[p + 1][lane] = 1.0, values[t][lane]
        for lag in range(1, p + 1):
            out[lag][lane] = values[t - lag][lane]


@inline
def _has_full_rank(triangle: Blocks) -> Mask:
    is_full = every_lane()
    for i in range(len(triangle)):
        is_full &= triangle[i][i] > _COLLINEAR
    return is_full


@routine
def _add_sums(x: Block, times: Block, p: int, is_high: bool, sums: Block) -> None:
    """Add one regime's sum of squares to that of each split."""
    triangle, equation, total = matrix(p + 1, p + 2), vector(p + 2), splat(0.0)
    for step in range(len(sums)):
        split = len(sums) - 1 - step if is_high else step
        _load_equation(x, times, split + 1 if is_high else split, equation)
        add_equation(triangle, equation)
        total += equation[p + 1] * equation[p + 1]
        sums[split] += where(_has_full_rank(triangle), total, INFINITY)


@routine
def _regress(x: Block, times: Block, is_high: bool, split: Block, coefficients: Block) -> None:
    """One regime's coefficients, at the split of each lane."""
    size = len(coefficients)
    triangle, equation = matrix(size, size + 1), vector(size + 1)
    for rank in range(len(times)):
        belongs = split[0] < float(rank) if is_high else split[0] >= float(rank)
        _load_equation(x, times, rank, equation)
        for i in range(size + 1):
            equation[i] = where(belongs, equation[i], 0.0)
        add_equation(triangle, equation)
    back_substitute(triangle, coefficients)


@kernel
def best_split(
    series: Blocks, times: Blocks, low_p: int, high_p: int, sums: Blocks, fits: Blocks
) -> None:
    """Split i has the first i + 1 of the sorted `times` in its low regime.

    `sums` comes with 0 for a split to try and infinity for another, and leaves with their sums of
    squares. `fits` gets both regimes' coefficients, the least sum and its split.
    """
    for block in range(len(series)):
        x, order, profile, fit = series[block], times[block], sums[block], fits[block]
        _add_sums(x, order, low_p, False, profile)
        _add_sums(x, order, high_p, True, profile)
        least, best = splat(INFINITY), splat(0.0)
        for split in range(len(profile)):
            best = where(profile[split] < least, float(split), best)
            least = where(profile[split] < least, profile[split], least)
        size = low_p + high_p + 2
        fit[size], fit[size + 1] = least, best
        _regress(x, order, False, fit[size + 1 :], fit[: low_p + 1])
        _regress(x, order, True, fit[size + 1 :], fit[low_p + 1 : size])
