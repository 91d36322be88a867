"""Procedures: each turns a batch of series into the named numbers that the design declares."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mcsim._checks import blaming
from mcsim.estimators import inference, tovstik
from mcsim.estimators.base import Estimates, Order, Sample
from mcsim.estimators.registry import Estimator
from mcsim.estimators.users.answers import require_same_names
from mcsim.kernels.layout import Array
from mcsim.models.polynomials import flip_ar
from mcsim.study.design import Design, EstimatorEntry, ModelEntry, se_of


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


def fitted_order(entry: EstimatorEntry, model: ModelEntry) -> Order:
    p, q = entry.order or model.order
    return Order(p, 0, q)


def with_information(estimator: Estimator, design: Design) -> Estimator:
    return replace(
        estimator, information=None if design.information == "own" else design.information
    )


def _standard_errors(
    estimator: Estimator, sample: Sample, order: Order, found: Estimates, with_mean: bool
) -> Array:
    if estimator.call and order.size:
        return np.full((sample.count, order.size + 1), np.nan) if found.se is None else found.se
    information = estimator.information or estimator.own_information
    return inference.standard_errors(sample, order, found, information, with_mean=with_mean)


def estimation(
    design: Design,
    entry: EstimatorEntry,
    estimator: Estimator,
    sample_with: Callable[[str], Sample],
) -> Numbers:
    model, sample = design.models[0], sample_with(entry.mean)
    order, outputs = fitted_order(entry, model), design.outputs(entry, model)
    estimator = with_information(_in_plus_sign(estimator, order, design.ma_sign), design)
    # A user's function may work in other threads or processes, which only the wall clock sees.
    clock = time.perf_counter if estimator.call else time.thread_time
    began = clock()
    found = estimator(sample, order)
    seconds = clock() - began
    if found.given is not None:
        with blaming(f'estimator "{entry.label}"'):
            declared = {"coefficients", *entry.gives} | ({"se"} if entry.has_se else set())
            require_same_names(frozenset(declared), found.given)

    # Where a user's function fitted no series at all, it gave nothing.
    values = {
        "iterations": np.zeros(sample.count, np.int32)
        if found.iterations is None
        else found.iterations,
        "sigma2": np.full(sample.count, np.nan) if found.sigma2 is None else found.sigma2,
        "mean": found.mean,
    }
    for index, (name, column) in enumerate(zip(order.names, found.coefficients.T, strict=True)):
        values[name] = column if index < order.p or design.ma_sign > 0 else -column
    if outputs.with_se:
        errors = _standard_errors(estimator, sample, order, found, "mean" in outputs.with_se)
        values |= dict(zip(map(se_of, [*order.names, "mean"]), errors.T, strict=False))
    if design.criterion_lags:
        values["criterion"] = _criterion(sample, order, found, design.criterion_lags)
    named = {name: values[name] for name in outputs.names}
    return Numbers(named | {"status": found.status}, found.messages, seconds)
