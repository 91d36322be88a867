import numpy as np


def lag_one(x, order, shrink):
    return shrink * (x[:, 1:] * x[:, :-1]).sum(axis=1) / (x * x).sum(axis=1)


def signs(rng, shape):
    return np.where(rng.random(shape) < 0.5, -1.0, 1.0)
