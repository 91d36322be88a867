"""A study as a user states it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta

from mcsim._checks import InputError, Probability, blaming, choose, convert, named, plain
from mcsim.estimators.base import Lags, Order
from mcsim.estimators.inference import INFORMATIONS
from mcsim.models.simulation import burn_in
from mcsim.study.design import CONVENTIONS, Design
from mcsim.study.spec import files
from mcsim.study.spec.distributions import resolve_distributions
from mcsim.study.spec.estimators import resolve_estimators
from mcsim.study.spec.models import resolve_models
from mcsim.study.spec.sweeps import MAX_CELLS, alternatives
from mcsim.study.spec.user_code import Importer

MAX_N, MAX_REPS, MAX_ESTIMATORS = 1_000_000, 10**10, 100

_DEFAULTS: dict[str, Any] = {
    "n": None,
    "models": None,
    "errors": ["normal"],
    "estimators": ["ml"],
    "title": "A Monte Carlo study",
    "seed": 0,
    "reps": 1000,
    "convention": "plus",
    "mean": "zero",
    "order": None,
    "information": "expected",
    "criterion_lags": None,
    "precision": None,
    "summary_only": False,
}


def _copied(value: Any) -> Any:
    """As plain lists and numbers, except for the options of a user's function."""
    if isinstance(value, Mapping):
        is_users = any(str(key).lower() == "call" for key in value)
        return {key: item if is_users else _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else plain(value)


def _bounded(value: Any, field: str, low: int, high: int) -> int:
    number = convert(value, int, field)
    if number < low:
        raise InputError(f"{field} = {number:,} is too small; the least is {low}")
    if number > high:
        raise InputError(f"{field} = {number:,} is past the limit of {high:,}")
    return number


class Study:
    """A grid of models × error distributions × sample sizes, and the estimators to try on it.

    The keywords are the keys of a study file. From Python, a model may also be an `ARMA`, an
    estimator a function, and a distribution a function or a frozen scipy distribution. Everything
    is checked here, before any work.
    """

    def __init__(self, **keys: Any) -> None:
        self._resolve(keys, Path.cwd(), "study")

    @classmethod
    def load(cls, source: str | Path, **changes: Any) -> "Study":
        """From a TOML file or the name of a bundled study, with some keys changed."""
        path = files.locate(source)
        keys = named(files.read_keys(path), _DEFAULTS, "study key")
        study = cls.__new__(cls)
        study._resolve({"title": path.stem} | keys | changes, path.parent.resolve(), path.stem)
        return study

    def replace(self, **changes: Any) -> "Study":
        """The same study with some keys changed."""
        study = type(self).__new__(type(self))
        study._resolve(self._keys | changes, self._folder, self._name)
        return study

    def _resolve(self, given: Mapping[str, Any], folder: Path, name: str) -> None:
        self._keys = _copied(named(given, _DEFAULTS, "study key"))
        self._folder, self._name, importer = folder, name, Importer(folder)
        keys = _DEFAULTS | self._keys
        for required in ("n", "models"):
            if keys[required] is None:
                raise InputError(f"a study needs the key {required}")
        sizes = [_bounded(n, "n", 3, MAX_N) for n in alternatives(keys["n"], "n")]
        if len(set(sizes)) < len(sizes):
            raise InputError("n has the same sample size twice")
        convention = choose(keys["convention"], CONVENTIONS, "convention")
        settings = {
            "title": convert(keys["title"], str, "title"),
            "seed": convert(keys["seed"], Annotated[int, Meta(ge=0, le=2**63 - 1)], "seed"),
            "reps": _bounded(keys["reps"], "reps", 1, MAX_REPS),
            "information": choose(keys["information"], INFORMATIONS, "information"),
            "criterion_lags": convert(keys["criterion_lags"], Lags | None, "criterion_lags"),
            "precision": convert(keys["precision"], Probability | None, "precision"),
            "summary_only": convert(keys["summary_only"], bool, "summary_only"),
        }
        self._errors = resolve_distributions(keys["errors"], importer)
        self._estimators = resolve_estimators(
            keys["estimators"], importer, keys["mean"], keys["order"]
        )
        self._models = resolve_models(keys["models"], -1.0 if convention == "box-jenkins" else 1.0)
        self._design = Design(
            n=sizes,
            convention=convention,
            models=[entry for entry, _ in self._models.values()],
            errors=[entry for entry, _ in self._errors.values()],
            estimators=[entry for entry, _ in self._estimators.values()],
            **settings,
        )
        self._check_grid()

    def _check_grid(self) -> None:
        design, shortest = self._design, min(self._design.n)
        _bounded(design.cell_count, "the number of cells", 1, MAX_CELLS)
        _bounded(len(design.estimators), "the number of estimators", 1, MAX_ESTIMATORS)
        if (design.criterion_lags or 0) >= shortest:
            raise InputError(f"criterion_lags must be less than n = {shortest}")
        for label, (entry, estimator) in self._estimators.items():
            for p, q in {entry.order or model.order for model in design.models}:
                with blaming(f'estimator "{label}"'):
                    estimator.check(Order(p, 0, q), shortest, entry.mean)
        slowest = next(
            (errors for _, errors in self._errors.values() if errors.name != "normal"), None
        )
        for _, model in self._models.values():
            if slowest and len(model.ar):
                burn_in(model, slowest)

    def __repr__(self) -> str:
        design = self._design
        return (
            f"<Study {design.title!r}: {design.cell_count:,} cells × {len(design.estimators)} "
            f"estimators × {design.reps:,} replications>"
        )


def as_study(source: Study | str | Path, **changes: Any) -> Study:
    """`changes` that are None leave the study's own value."""
    changes = {key: value for key, value in changes.items() if value is not None}
    if isinstance(source, Study):
        # A user's code may have been edited since, so it is looked at afresh.
        return source.replace(**changes) if changes or source._design.has_user_code else source
    if not isinstance(source, str | Path):
        raise InputError(
            f"a study is a name, a path or an mcsim.Study, not {type(source).__name__}"
        )
    return Study.load(source, **changes)
