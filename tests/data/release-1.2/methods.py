"""The user's functions of own-code.toml. The stored folders hold their fingerprints, so a change
to any of their instructions stops those folders from resuming."""


def jittered(x, order, rng, spread):
    rho = (x[:, 1:] * x[:, :-1]).sum(axis=1) / (x * x).sum(axis=1)
    return (rho + spread * rng.uniform(-1, 1, len(x)))[:, None]


def with_interval(x, order):
    if x[0] > 1:
        raise ValueError("the first value is too large")
    rho = x[1:] @ x[:-1] / (x @ x)
    return {"coefficients": [rho], "lower": [rho - 0.3], "upper": [rho + 0.3]}


def rounded(rng, x, step):
    return step * (x / step).round()


def highest(x):
    return {"highest": x.max(axis=1)}
