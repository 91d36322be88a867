"""The median absolute error, which no sum gives."""

import math

import numpy as np

from mcsim.kernels.layout import Array
from mcsim.study.design import Cell

# The median and its standard error, by cell, estimator and parameter.
Medians = dict[tuple[Cell, str, str], tuple[float, float]]


def median(values: Array) -> tuple[float, float]:
    """Reorders the values, and leaves out NaN. The standard error is McKean and Schrader's, from
    the order statistics that bound a 95% interval."""
    count = len(values) - int(np.count_nonzero(np.isnan(values)))
    if count < 2:
        return np.fmin.reduce(values), math.nan
    outside = max(round((count + 1) / 2 - 0.98 * math.sqrt(count)), 1) - 1
    values.partition(count - 1 - outside)
    values[: count - outside].partition(outside)
    values[outside : count - outside].sort()
    spread = (float(values[count - 1 - outside]) - float(values[outside])) / 3.92
    return (values[(count - 1) // 2] + values[count // 2]) / 2, spread
