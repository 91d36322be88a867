"""Procedures: each turns a batch of series into the named numbers that the design declares."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mcsim.estimators import inference, tovstik
from mcsim.estimators.base import Estimates, Order, Sample
from mcsim.estimators.registry import Estimator
from mcsim.kernels.layout import Array
from mcsim.models.polynomials import flip_ar
from mcsim.study.design import Design, EstimatorEntry, se_of


class Numbers(NamedTuple):
    values: dict[str, Any]
    """"status" and each output, with a value for every lane."""
    messages: dict[int, str]
    """Why some lanes failed."""
    seconds: float


def _in_plus_sign(estimator: Estimator, order: Order, sign: float) -> Estimator:
    """A numeric start is written in the study's convention."""
    start = estimator.options.get("start", "")
    if estimator.call or isinstance(start, str) or sign > 0:
        return estimator
    values = np.atleast_1d(start) * np.where(np.arange(np.size(start)) < order.p, 1.0, sign)
    return replace(estimator, options=estimator.options | {"start": values.tolist()})


def _criterion(sample: Sample, order: Order, found: Estimates, lags: int) -> Array:
    acov = sample.read(sample.acov(lags))
    return tovstik.criterion(flip_ar(found.coefficients, order.p), order.p, acov / acov[:, :1])[0]


def estimation(
    design: Design,
    entry: EstimatorEntry,
    estimator: Estimator,
    sample_with: Callable[[str], Sample],
) -> Numbers:
    p, q = entry.order or design.models[0].order
    sample, order = sample_with(entry.mean), Order(p, 0, q)
    began = time.thread_time()
    found = _in_plus_sign(estimator, order, design.ma_sign)(sample, order)
    seconds = time.thread_time() - began

    values = {"iterations": found.iterations, "mean": found.mean, "sigma2": found.sigma2}
    for index, (name, column) in enumerate(zip(order.names, found.coefficients.T, strict=True)):
        values[name] = column if index < p or design.ma_sign > 0 else -column
    outputs = design.outputs(entry, design.models[0])
    if outputs.with_se:
        errors = inference.standard_errors(
            sample, order, found, design.information, with_mean=False
        )
        values |= dict(zip(map(se_of, order.names), errors.T, strict=True))
    if design.criterion_lags:
        values["criterion"] = _criterion(sample, order, found, design.criterion_lags)
    declared = {name: values[name] for name in outputs.names}
    return Numbers(declared | {"status": found.status}, found.messages, seconds)
