"""Trying a study on a few series, to refuse what cannot work before any file is touched."""

import functools
import itertools
import time
import warnings
from collections.abc import Iterator

import msgspec
import numpy as np

from mcsim._checks import InputError, blaming
from mcsim.estimators.users import answers, trial
from mcsim.estimators.users.calling import Input, UserFunction
from mcsim.kernels.lanes import WIDEST
from mcsim.study.design import Design, EstimatorEntry, ModelEntry, stream_length
from mcsim.study.pieces import Piece, Shard
from mcsim.study.running.batch import Batch
from mcsim.study.running.pace import Pace
from mcsim.study.running.planning import Planner
from mcsim.study.running.pools import Pool, call_on
from mcsim.study.running.procedures import fitted_order, with_information
from mcsim.study.running.worker import compute
from mcsim.study.spec.grid import Live

# A function that has fitted nothing is tried on so many more cells, for at most so long.
_MORE_CELLS, _MORE_SECONDS = 8, 20.0


class _Trial:
    """Of one user's estimator."""

    def __init__(self, design: Design, live: Live, entry: EstimatorEntry) -> None:
        self.design, self.live, self.entry = design, live, entry
        self.estimator = with_information(live.estimators[entry.label], design)
        assert self.estimator.call is not None
        self.user = self.estimator.call
        self.given: frozenset[str] | None = None
        self.raised, self.repeats = "", True
        self.seconds = 0.0
        """For one series, in the latest call."""

    def series(self, model: ModelEntry, errors: str, n: int, replications: range) -> Input:
        models = [self.live.models[model.label]]
        batch = Batch(self.design.seed, models, self.live.errors[errors], n, replications)
        return answers.input_of(batch.sample(self.entry.mean))

    def first_rows(self, model: ModelEntry, n: int) -> np.ndarray:
        """Short series of discrete errors are often constant, and those are passed over."""
        for count in (WIDEST, stream_length(n)):
            rows, wanted, _ = self.series(model, self.design.errors[0].label, n, range(count))
            if wanted.sum() >= trial.SERIES_NEEDED:
                break
        return rows[wanted][: trial.SERIES_NEEDED]

    def evaluator(self, model: ModelEntry) -> trial.Evaluate:
        def evaluate(user: UserFunction, series: Input) -> np.ndarray:
            began, order = time.perf_counter(), fitted_order(self.entry, model)
            found = answers.estimate_rows(user, series, order, self.estimator.information)
            self.seconds = (time.perf_counter() - began) / max(series.wanted.sum(), 1)
            if user.batch == self.user.batch:
                self.given = self.given or found.given
                self.raised = self.raised or next(iter(found.messages.values()), "")
            return found.coefficients

        return evaluate

    def more_series(self, models: list[ModelEntry]) -> Iterator[tuple[ModelEntry, Input]]:
        design, deadline = self.design, time.monotonic() + _MORE_SECONDS
        cells = list(itertools.product(models, design.errors, sorted(design.n)))
        spread = np.unique(np.linspace(0, len(cells) - 1, _MORE_CELLS).round().astype(int))
        for start in range(0, min(design.reps, 1024), WIDEST):
            for model, errors, n in (cells[index] for index in spread):
                if time.monotonic() > deadline:
                    return
                yield model, self.series(model, errors.label, n, range(start, start + WIDEST))

    def require_some_fit(self, models: list[ModelEntry]) -> None:
        for model, series in self.more_series(models):
            self.evaluator(model)(self.user, series)
            if self.given:
                return
        rows = self.first_rows(models[0], min(self.design.n))
        if self.raised or trial.takes_one_series(self.user, self.evaluator(models[0]), rows):
            outcome = f"it raised {self.raised}" if self.raised else "it gave NaN"
            advice = trial.advice(self.user, self.evaluator(models[0]), rows)
            raise InputError(
                f"it fitted none of the series that it was tried on: {outcome.rstrip('.')}.{advice}"
            )

    def run(self, pace: Pace) -> EstimatorEntry:
        """The entry, with what the function gives."""
        entry, shortest, longest = self.entry, min(self.design.n), max(self.design.n)
        families = [
            family
            for family in self.design.families
            if entry in self.design.estimators_for(family[0])
            and fitted_order(entry, family[0]).size
        ]
        for model in (family[0] for family in families):
            rows = self.first_rows(model, shortest)
            self.repeats &= trial.check(self.user, self.evaluator(model), rows)
            pace.record(entry.label, model.label, shortest, self.seconds)
            if longest > shortest:
                self.evaluator(model)(self.user, trial.whole(self.first_rows(model, longest)[:2]))
                pace.record(entry.label, model.label, longest, self.seconds)
        if families and not self.given:
            self.require_some_fit([model for family in families for model in family])
        given = self.given or frozenset()
        gives = tuple(sorted(given - {"coefficients", "se"}))
        return msgspec.structs.replace(entry, has_se="se" in given, gives=gives)


def _try_built_in(design: Design, live: Live) -> None:
    """That also compiles the kernels once, and not in every worker."""
    planner, errors, n = Planner(design, live, Shard()), design.errors[0].label, min(design.n)
    for model in (family[0] for family in design.families):
        for entry in design.estimators_for(model):
            if not entry.call:
                piece = Piece(errors, n, (model.label,), (entry.label,), 0, 1)
                with blaming(f'estimator "{entry.label}" at n = {n}'):
                    compute(planner.assignment(piece, WIDEST))


def _rehearsal(design: Design, live: Live) -> tuple[Design, Pace, list[str]]:
    _try_built_in(design, live)
    pace, entries, cautions = Pace(design), [], []
    for entry in design.estimators:
        if entry.call:
            with blaming(f'estimator "{entry.label}"'), trial.global_state_kept():
                entry = (tried := _Trial(design, live, entry)).run(pace)
            cautions += [] if tried.repeats else [trial.unrepeatable(entry.label)]
        entries.append(entry)
    return msgspec.structs.replace(design, estimators=entries), pace, cautions


def rehearse(design: Design, live: Live, pool: Pool | None = None) -> tuple[Design, Pace]:
    """The design with what each user's function gives, and how long those take.

    With a pool it is done there, since a function may need what only the workers have.
    """
    work = functools.partial(_rehearsal, design, live)
    design, pace, cautions = call_on(pool, work) if pool else work()
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return design, pace
