"""The large-sample standard deviations of Gaussian maximum likelihood, which efficiency is of."""

import collections

import numpy as np

from mcsim.kernels.layout import Array
from mcsim.models.polynomials import expected_information, invert
from mcsim.study.design import Design
from mcsim.study.entries import EstimatorEntry


def asymptotic_sd(design: Design, entry: EstimatorEntry) -> dict[str, Array]:
    """By coefficient and cell, where the fitted order holds the truth, and the errors are
    independent and have a variance."""
    places = {model.label: place for place, model in enumerate(design.models)}
    by_model: dict[str, Array] = collections.defaultdict(lambda: np.full(len(places), np.nan))
    for family in design.families:
        (true_p, _, true_q), (p, _, q) = family[0].order, entry.order_for(family[0])
        known = [model for model in family if model.stationary and not model.call]
        if p < true_p or q < true_q or not (p + q and known and entry.has_truth_in(family[0])):
            continue
        names = entry.coefficients_for(family[0])
        truths = np.array([[model.coefficient(name) for name in names] for model in known])
        polynomials = truths * ([-1.0] * p + [design.ma_sign] * q)
        covariance = invert(expected_information(polynomials, p))
        members = [places[model.label] for model in known]
        for index, name in enumerate(names):
            by_model[name][members] = np.sqrt(covariance[:, index, index])
    usable = [
        1.0 if errors.variance is not None and errors.independent else np.nan
        for errors in design.errors
    ]
    lengths = np.subtract.outer(design.n, [model.d for model in design.models])
    return {
        name: np.multiply.outer(usable, sd / np.sqrt(lengths)).ravel()
        for name, sd in by_model.items()
    }
