"""The large-sample standard deviations of Gaussian maximum likelihood, which efficiency is of."""

import collections

import numpy as np

from mcsim._text import coefficient_names
from mcsim.kernels.layout import Array
from mcsim.models.polynomials import expected_information, invert
from mcsim.study.design import Design, EstimatorEntry


def asymptotic_sd(design: Design, entry: EstimatorEntry) -> dict[str, Array]:
    """By coefficient and cell, if the fitted order holds the truth and the variance is finite."""
    places = {model.label: place for place, model in enumerate(design.models)}
    by_model: dict[str, Array] = collections.defaultdict(lambda: np.full(len(places), np.nan))
    for family in design.families:
        true_p, true_q = family[0].order
        p, q = entry.order or family[0].order
        if p < true_p or q < true_q or not p + q:
            continue
        names = coefficient_names(p, q)
        truths = np.array([[model.coefficient(name) for name in names] for model in family])
        polynomials = truths * ([-1.0] * p + [design.ma_sign] * q)
        covariance = invert(expected_information(polynomials, p))
        members = [places[model.label] for model in family]
        for index, name in enumerate(names):
            by_model[name][members] = np.sqrt(covariance[:, index, index])
    finite = np.array([np.nan if errors.variance is None else 1.0 for errors in design.errors])
    by_n = np.multiply.outer(finite, 1 / np.sqrt(design.n))
    return {name: np.multiply.outer(by_n, sd).ravel() for name, sd in by_model.items()}
