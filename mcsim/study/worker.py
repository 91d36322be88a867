"""Computing one piece. This is all that runs on a worker, and it touches no file."""

import functools
import hashlib
import json
import time
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec
import numpy as np
from numpy.random import SeedSequence

import mcsim
from mcsim._checks import InputError
from mcsim.estimators import likelihood, tovstik
from mcsim.estimators.base import Estimates, Order, Sample
from mcsim.estimators.registry import Estimator
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, from_lanes, groups_for
from mcsim.models.arma import ARMA
from mcsim.models.errors import Errors
from mcsim.models.polynomials import flip_ar
from mcsim.models.simulation import Shocks
from mcsim.study.design import Design, block_size
from mcsim.study.pieces import Piece
from mcsim.study.sums import Columns, Sums, sum_up


@dataclass(frozen=True)
class Task:
    piece: Piece
    design: Design
    """Cut down to the piece's models, errors and estimators, in the piece's order."""
    models: list[ARMA]
    errors: Errors
    estimators: list[Estimator]
    batch: int
    """The replications to hold in memory at once."""
    versions: tuple[str, str] = (mcsim.__version__, np.__version__)


@dataclass(frozen=True)
class Output:
    piece: Piece
    columns: Columns | None
    sums: Sums | None
    messages: dict[tuple[int, int, int], str] = field(default_factory=dict)
    """By position in `columns`."""

    def of_models(self, kept: list[int]) -> "Output":
        models = tuple(self.piece.models[index] for index in kept)
        notes = tuple(note for note in self.piece.messages if note[0] in models)
        return Output(
            msgspec.structs.replace(self.piece, models=models, messages=notes),
            self.columns and {name: column[:, kept] for name, column in self.columns.items()},
            self.sums and Sums(self.sums.keys, self.sums.records[kept]),
            {(e, kept.index(m), r): text for (e, m, r), text in self.messages.items() if m in kept},
        )


def _stream_key(seed: int, errors: Errors, n: int, block: int) -> SeedSequence:
    """Labels and standardising do not enter, so they change no draw."""
    identity = json.dumps([seed, errors.name, errors.options, n, block], sort_keys=True)
    return SeedSequence(int.from_bytes(hashlib.sha256(identity.encode()).digest()))


class _Batch:
    """Replications start…stop − 1 of each of a task's models, padded out to whole groups."""

    def __init__(self, task: Task, start: int, stop: int) -> None:
        n, size = task.piece.n, block_size(task.piece.n)
        self.task, self.first, self.groups = task, start // WIDTH, groups_for(stop) - start // WIDTH
        self.wanted = slice(start % WIDTH, start % WIDTH + stop - start)
        self.shocks = {
            block: Shocks(
                task.errors, _stream_key(task.design.seed, task.errors, n, block), size, n
            )
            for block in range(start // size, (stop - 1) // size + 1)
        }

    def by_model(self, values: Any) -> Any:
        """(models, replications) from one value for each lane."""
        return values.reshape(len(self.task.models), -1)[:, self.wanted]

    def _simulate(self) -> Array:
        n = self.task.piece.n
        series = empty_lanes(len(self.task.models), self.groups, n)
        per_block = block_size(n) // WIDTH
        for block, shocks in self.shocks.items():
            low = max(block * per_block, self.first)
            high = min((block + 1) * per_block, self.first + self.groups)
            for model, out in zip(self.task.models, series, strict=True):
                shocks.series(model, out[low - self.first : high - self.first], low % per_block)
        return series.reshape(-1, n, WIDTH)

    def _rows(self) -> Array:
        blocks = self._simulate()
        return np.ascontiguousarray(from_lanes(blocks, len(blocks) * WIDTH))

    def _seeds(self) -> Array:
        seeds = np.concatenate([shocks.seeds() for shocks in self.shocks.values()])
        skipped = self.first * WIDTH % block_size(self.task.piece.n)
        return np.tile(seeds[skipped : skipped + self.groups * WIDTH], len(self.task.models))

    def _truth(self, order: Order) -> Array:
        truth = np.zeros((len(self.task.models), order.size))
        for row, model in zip(truth, self.task.models, strict=True):
            ar, ma = model.ar[: order.p], model.ma[: order.q]
            row[: len(ar)], row[order.p : order.p + len(ma)] = ar, ma
        return np.repeat(truth, self.groups * WIDTH, axis=0)

    def sample(self, mean: str) -> Sample:
        sources = {"rows": self._rows, "seeds": self._seeds, "truth": self._truth}
        sample = Sample.of_lanes(self._simulate(), mean, **sources)
        scales = sample.scale.reshape(len(self.task.models), -1)
        scales[:, : self.wanted.start] = scales[:, self.wanted.stop :] = np.nan  # the padding
        return sample


def _in_plus_sign(estimator: Estimator, order: Order, sign: float) -> Estimator:
    """A numeric start is written in the study's convention."""
    start = estimator.options.get("start", "")
    if estimator.call or isinstance(start, str) or sign > 0:
        return estimator
    values = np.atleast_1d(start) * np.where(np.arange(np.size(start)) < order.p, 1.0, sign)
    return replace(estimator, options=estimator.options | {"start": values.tolist()})


def _values(
    design: Design, sample: Sample, order: Order, found: Estimates, has_se: bool
) -> dict[str, Any]:
    values = {
        "status": found.status,
        "iterations": found.iterations,
        "mean": found.mean,
        "sigma2": found.sigma2,
    }
    for index, name in enumerate(order.names):
        column = found.coefficients[:, index]
        values[name] = column if index < order.p or design.ma_sign > 0 else -column
    if has_se and order.size:
        errors = likelihood.standard_errors(
            sample, order, found, design.information, with_mean=False
        )
        values |= {f"se_{name}": errors[:, i] for i, name in enumerate(order.names)}
    if design.criterion_lags:
        acov = sample.read(sample.acov(design.criterion_lags))
        models = flip_ar(found.coefficients, order.p)
        values["criterion"] = tovstik.criterion(models, order.p, acov / acov[:, :1])[0]
    return values


def _fit_batch(task: Task, start: int, stop: int, seconds: Array) -> Output:
    design, batch, true_order = task.design, _Batch(task, start, stop), task.design.models[0].order
    shape = len(task.estimators), len(task.models), stop - start
    columns: Columns = {"status": np.empty(shape, np.int8), "iterations": np.empty(shape, np.int32)}
    messages, sample_with = {}, functools.cache(batch.sample)
    for e, (entry, estimator) in enumerate(zip(design.estimators, task.estimators, strict=True)):
        p, q = entry.order or true_order
        sample, order = sample_with(entry.mean), Order(p, 0, q)
        began = time.thread_time()
        found = _in_plus_sign(estimator, order, design.ma_sign)(sample, order)
        seconds[e] += time.thread_time() - began
        estimated = entry.parameters(true_order)
        for name, values in _values(design, sample, order, found, entry.has_se).items():
            if name in estimated or name not in ("mean", "sigma2"):
                if name not in columns:
                    columns[name] = np.full(shape, np.nan)
                columns[name][e] = batch.by_model(values)
        for lane, text in found.messages.items():
            model, position = divmod(lane, batch.groups * WIDTH)
            messages[e, model, position - batch.wanted.start] = text
    return Output(task.piece, columns, None, messages)


def truths_of(design: Design) -> dict[str, Array]:
    """For a design of one distribution: each model's true parameters, 0 where there is none."""
    return {
        name: np.array(
            [design.truth(model, design.errors[0], name) or 0.0 for model in design.models]
        )
        for name in design.parameters
    }


def compute(task: Task) -> Output:
    if task.versions != (own := (mcsim.__version__, np.__version__)):
        raise InputError(f"a worker has mcsim and NumPy {own}, but the run has {task.versions}")
    piece, design = task.piece, task.design
    seconds, sums, notes = np.zeros(len(task.estimators)), None, dict[tuple[str, str], str]()
    for first in range(piece.start - piece.start % task.batch, piece.stop, task.batch):
        output = _fit_batch(
            task, max(first, piece.start), min(first + task.batch, piece.stop), seconds
        )
        for (e, model, _), text in sorted(output.messages.items()):
            notes.setdefault((piece.models[model], piece.estimators[e]), text)
        if output.columns and (design.summary_only or design.precision):
            more = sum_up(
                output.columns, truths_of(design), design.estimators, design.models[0].order
            )
            sums = more.after(sums)
    piece = msgspec.structs.replace(
        piece,
        seconds=tuple((seconds * len(seconds) / piece.fits).tolist()),
        messages=tuple((*key, text) for key, text in notes.items()),
    )
    return (
        Output(piece, None, sums)
        if design.summary_only
        else replace(output, piece=piece, sums=sums)
    )
