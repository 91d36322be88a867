"""Which terms are summed over the replications, given what each procedure outputs."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mcsim.kernels import sums
from mcsim.kernels.layout import Array
from mcsim.kernels.status import BOUNDARY, FAILED, MAX_ITER
from mcsim.study.design import Design, Outputs, is_scale, se_of
from mcsim.study.measures.registry import QUANTILES
from mcsim.study.pieces import Source

# Estimates this close agree to solver tolerance.
SOLVER_TOLERANCE = 1e-6
STATUS_TERMS = {"failed": FAILED, "boundary": BOUNDARY, "max_iter": MAX_ITER}


class Key(NamedTuple):
    """One quantity that each replication yields."""

    term: str
    estimator: str
    parameter: str = ""
    versus: str = ""


class _Term(NamedTuple):
    key: Key
    formula: int
    first: Source
    second: Source | None = None
    centre: float = 0.0
    truth_of: str = ""
    """The parameter whose truth is the centre instead."""
    levels: tuple[float, ...] = ()


def _own_terms(label: str, outputs: Outputs) -> Iterator[_Term]:
    for term in outputs.statuses:
        yield _Term(Key(term, label), sums.EQUALS, (label, "status"), centre=STATUS_TERMS[term])
    for name in outputs.averaged:
        yield _Term(Key(name, label), sums.ERROR, (label, name))
    for name in outputs.described:
        yield _Term(
            Key("output", label, name), sums.ERROR, (label, name), levels=tuple(QUANTILES.values())
        )
    if outputs.contest:
        yield _Term(Key("absolute", label, "error"), sums.ABSOLUTE, (label, "error"))
    for name in outputs.parameters:
        estimate, truth_of = (label, name), name if outputs.has_truth else ""
        yield _Term(Key("error", label, name), sums.ERROR, estimate, truth_of=truth_of)
        if not outputs.has_truth:
            continue
        yield _Term(
            Key("absolute", label, name), sums.ABSOLUTE, estimate, truth_of=name, levels=(0.5,)
        )
        if name in outputs.with_se:
            yield _Term(
                Key("covered", label, name),
                sums.COVERED,
                estimate,
                (label, se_of(name)),
                truth_of=name,
            )


def _paired_terms(procedures: tuple[tuple[str, Outputs], ...]) -> Iterator[_Term]:
    for (first, ours), (second, theirs) in itertools.combinations(procedures, 2):
        # What the two are compared on, and the parameter that is its truth.
        shared = {"error": ""} if ours.contest and ours.contest == theirs.contest else {}
        if ours.has_truth and theirs.has_truth:
            shared |= {name: name for name in ours.parameters if name in theirs.parameters}
        for name, truth_of in shared.items():
            for term, formula in (("absolute", sums.ABSOLUTE_GAP), ("squared", sums.SQUARED_GAP)):
                yield _Term(
                    Key(term, first, name, second),
                    formula,
                    (first, name),
                    (second, name),
                    truth_of=truth_of,
                )


def tolerance(parameter: str, truth: Array) -> Array:
    return SOLVER_TOLERANCE * (truth if is_scale(parameter) else np.ones_like(truth))


def truths_of(design: Design, parameter: str) -> Array:
    """Of each model, in a design of one distribution. Where there is none, errors are from 0."""
    (errors,) = design.errors
    return np.array([design.truth(model, errors, parameter) or 0.0 for model in design.models])


class Terms:
    """All the terms of some procedures, for models of one family."""

    def __init__(self, procedures: tuple[tuple[str, Outputs], ...]) -> None:
        terms = [term for each in procedures for term in _own_terms(*each)]
        terms += _paired_terms(procedures)
        self.keys = tuple(term.key for term in terms)
        self.levels = {term.key: term.levels for term in terms if term.levels}
        """The terms whose quantiles are wanted, and at which levels."""
        self.each_level = np.array([level for term in terms for level in term.levels])
        self.ranked = [term for term in terms if term.levels]
        used = [source for term in terms for source in (term.first, term.second or term.first)]
        self.sources = list(dict.fromkeys(used))
        places = {source: place for place, source in enumerate(self.sources)}
        self._places = np.reshape([places[source] for source in used], (-1, 2))
        self._formulas = [term.formula for term in terms]
        self._centres = [term.centre for term in terms]
        names = np.array([term.truth_of for term in terms])
        self._by_parameter = {name: names == name for name in set(names.tolist()) - {""}}

    @staticmethod
    def of(procedures: Mapping[str, Outputs]) -> "Terms":
        return _cached(tuple(procedures.items()))

    def recipes(self, design: Design) -> Array:
        """For each model and then each key. Runs are by source and then model."""
        models = len(design.models)
        recipes = np.empty((models, len(self.keys), 5))
        recipes[..., sums.FORMULA] = self._formulas
        recipes[..., [sums.FIRST, sums.SECOND]] = (
            self._places * models + np.arange(models)[:, None, None]
        )
        recipes[..., sums.CENTRE], recipes[..., sums.MARGIN] = self._centres, SOLVER_TOLERANCE
        for name, chosen in self._by_parameter.items():
            truth = truths_of(design, name)[:, None]
            recipes[:, chosen, sums.CENTRE] = truth
            recipes[:, chosen, sums.MARGIN] = tolerance(name, truth)
        return recipes.reshape(-1, 5)


_cached = functools.lru_cache(maxsize=64)(Terms)
