"""Series with missing values, as estimators take them."""

import numpy as np

from mcsim.estimators.base import Gapped, Sample
from mcsim.kernels.layout import Array, to_lanes
from mcsim.models.orders import Differences, Order

# Every coefficient and the variance need an observation, and so does the likelihood.
_SPARE_OBSERVATIONS = 3


def filled(values: Array, period: int = 0) -> Array:
    """One series with its gaps bridged by straight lines, about its mean for each season."""
    is_seen, time = ~np.isnan(values), np.arange(len(values))
    if is_seen.all() or not is_seen.any():
        return values
    seasons, pattern = time % max(period, 1), np.zeros(len(values))
    for _ in range(3 if period else 1):
        bridged = pattern + np.interp(time, time[is_seen], (values - pattern)[is_seen])
        if period and len(values) > period:
            swings = (
                bridged
                - np.convolve(np.pad(bridged, period, "edge"), np.ones(period) / period, "same")[
                    period:-period
                ]
            )
            pattern = (np.bincount(seasons, swings) / np.bincount(seasons))[seasons]
    return np.where(is_seen, values, bridged)


def shortage(values: Array, order: Order) -> str:
    """Why the gaps in one series leave too little to fit; or nothing."""
    is_seen, (_, seasonal, period) = ~np.isnan(values), order.differences
    needed = order.differences.lost + order.size + _SPARE_OBSERVATIONS
    if is_seen.sum() < needed:
        return (
            f"too few observations: {order} needs at least {needed}, and there are {is_seen.sum()}"
        )
    for season in range(period):
        if is_seen[season::period].sum() < seasonal:
            return (
                f"value {season + 1} of every {period} is missing throughout, so seasonal "
                "differences cannot be taken"
            )
    return ""


def sample_with_gaps(rows: Array, order: Order, mean: str) -> Sample:
    """A row that has too little left gets the scale NaN, and so fails."""
    differences: Differences = order.differences
    with np.errstate(invalid="ignore", over="ignore"):
        bridged = np.array([filled(row, order.season.period) for row in rows])
        sample = Sample.of_rows(differences.of(bridged), mean)
        sample.scale[[bool(shortage(row, order)) for row in rows]] = np.nan
        if mean == "sample":  # of what was observed, wherever anything was
            steps = np.ma.masked_invalid(differences.of(rows)).mean(axis=1)
            sample.centre[:] = np.where(np.ma.getmaskarray(steps), sample.centre, steps.data)
        # Differences do not see the level, and the filter is more precise without it.
        origin = bridged[:, :1] if differences.lost else 0.0
        drift = np.outer(sample.centre, differences.summed(np.ones(rows.shape[1])))
        levels = (rows - origin - drift) / sample.scale[:, None]
    levels[np.isnan(sample.scale)] = np.arange(rows.shape[1]) % 3
    observed = np.count_nonzero(~np.isnan(levels), axis=1) - differences.lost
    return sample.but(gapped=Gapped(to_lanes(levels), differences, observed))
