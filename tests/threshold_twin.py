"""Threshold models written plainly, a value and a threshold at a time."""

import math

import numpy as np
from scipy.special import expit


def prediction(model, x, errors, t):
    def of(regime):
        ar, ma = regime.get("ar", []), regime.get("ma", [])
        from_ar = sum(c * x[t - lag] for lag, c in enumerate(ar, 1) if lag <= t)
        from_ma = sum(c * errors[t - lag] for lag, c in enumerate(ma, 1) if lag <= t)
        return regime.get("intercept", 0) + from_ar + from_ma

    delay = model.get("delay", 1)
    gap = (x[t - delay] if t >= delay else 0) - model.get("threshold", 0)
    weight = expit(model["speed"] * gap) if "speed" in model else float(gap > 0)
    return (1 - weight) * of(model["low"]) + weight * of(model["high"])


def driven(model, errors):
    x = np.zeros(len(errors))
    for t, error in enumerate(errors):
        x[t] = prediction(model, x, errors, t) + error
    return x


def simulated(model, n, seed):
    return driven(model, np.random.default_rng(seed).normal(size=n + 100))[100:]


def residuals(model, x):
    start = max(model["delay"], *(len(model[regime]["ar"]) for regime in ("low", "high")))
    errors = np.zeros(len(x))
    for t in range(start, len(x)):
        errors[t] = x[t] - prediction(model, x, errors, t)
    return errors[start:]


def model_of(parameters, delay):
    model = {name: parameters[name] for name in ("threshold", "speed") if name in parameters}
    for regime in ("low", "high"):
        model[regime] = {"intercept": parameters[f"{regime}_intercept"]} | {
            part: [v for name, v in parameters.items() if name.startswith(f"{regime}_{part}")]
            for part in ("ar", "ma")
        }
    return model | {"delay": delay}


def regressions(x, orders, delay, trim):
    """The sum of squares, threshold and coefficients at each threshold that is allowed."""
    times = np.arange(max(delay, *orders), len(x))
    variable, fewest = x[times - delay], math.ceil(round(trim * len(times), 9))
    for threshold in np.unique(variable):
        total, coefficients = 0.0, []
        for p, own in zip(
            orders, (times[variable <= threshold], times[variable > threshold]), strict=True
        ):
            columns = np.column_stack(
                [np.ones(len(own)), *(x[own - lag] for lag in range(1, p + 1))]
            )
            if len(own) < max(fewest, p + 2) or np.linalg.matrix_rank(columns) <= p:
                break
            solution = np.linalg.lstsq(columns, x[own], rcond=None)[0]
            total += np.sum((x[own] - columns @ solution) ** 2)
            coefficients += list(solution)
        else:
            yield total, threshold, coefficients
