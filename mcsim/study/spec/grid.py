"""What can be checked only once a study's models, errors and estimators are all known."""

import warnings
from typing import NamedTuple

from mcsim._checks import InputError, blaming
from mcsim._text import joined
from mcsim.estimators.base import Order
from mcsim.estimators.registry import Estimator
from mcsim.models.arma import ARMA
from mcsim.models.errors import Errors
from mcsim.models.simulation import burn_in
from mcsim.study.design import Design


class Live(NamedTuple):
    """The objects that a design's entries stand for, by label."""

    models: dict[str, ARMA]
    errors: dict[str, Errors]
    estimators: dict[str, Estimator]


def _warn_of_an_ignored_mean(design: Design, live: Live) -> None:
    shifted = [label for label, errors in live.errors.items() if errors.is_off_centre()]
    ignoring = [entry.label for entry in design.estimators if entry.mean == "zero"]
    if shifted and ignoring:
        warnings.warn(
            f"{joined(shifted[:4])} errors have a mean other than zero, which "
            f'{joined(ignoring[:4])} will mistake for autocorrelation, since mean = "zero". Centre '
            'the errors, or set mean = "sample" or "estimate".',
            stacklevel=5,
        )


def check_grid(design: Design, live: Live) -> None:
    shortest = min(design.n)
    if (design.criterion_lags or 0) >= shortest:
        raise InputError(f"criterion_lags must be less than n = {shortest}")
    for family in design.families:
        for entry in design.estimators_for(family[0]):
            p, q = entry.order or family[0].order
            with blaming(f'estimator "{entry.label}"'):
                live.estimators[entry.label].check(Order(p, 0, q), shortest, entry.mean)
    if slowest := next((errors for errors in live.errors.values() if not errors.is_normal), None):
        for model in live.models.values():
            if len(model.ar):
                burn_in(model, slowest)
    _warn_of_an_ignored_mean(design, live)
