"""The class `Study`, which holds and checks the keys that a user wrote."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Protocol, TypeAlias

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from mcsim._checks import InputError, Probability, choose, convert, named, options_of, plain
from mcsim._spelling import nearest
from mcsim.estimators.base import Lags
from mcsim.inference.standard_errors import INFORMATIONS
from mcsim.models.arma import ARMA
from mcsim.study.design import CONVENTIONS, Design, Draft
from mcsim.study.spec import files
from mcsim.study.spec.distributions import resolve_distributions
from mcsim.study.spec.grid import Components, check_grid
from mcsim.study.spec.models import resolve_models
from mcsim.study.spec.procedures import resolve_estimators, resolve_statistics
from mcsim.study.spec.sweeps import MAX_CELLS, alternatives
from mcsim.study.storage.manifest import Manifest, Source, read_manifest
from mcsim.usercode.importing import Importer

MAX_N, MAX_REPS, MAX_ESTIMATORS = 1_000_000, 10**10, 100


class SciPyDistribution(Protocol):
    """A frozen distribution from scipy.stats, such as ``stats.gamma(2)``."""

    @property
    def rvs(self) -> Callable[..., object]: ...


# A table of keys, as a study file has it. Its values may be numbers, lists, tables or functions.
_Keys: TypeAlias = Mapping[str, Any]
_Function: TypeAlias = Callable[..., object]
_Procedure: TypeAlias = str | _Keys | _Function
_Model: TypeAlias = _Keys | ARMA | _Function
_Distribution: TypeAlias = str | _Keys | _Function | SciPyDistribution

Sizes: TypeAlias = int | _Keys | Sequence[int | _Keys] | NDArray[np.integer[Any]]
Models: TypeAlias = _Model | Sequence[_Model]
Distributions: TypeAlias = _Distribution | Sequence[_Distribution]
Procedures: TypeAlias = _Procedure | Sequence[_Procedure]


def _copied(value: Any) -> Any:
    """A copy made of plain lists and numbers. The options of a user's function are left alone."""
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

    The keywords are the keys of a study file, and are checked here, before any work. A list or a
    range such as ``{"from": 0.1, "to": 0.9, "step": 0.2}`` in place of a number sweeps it.
    Each key is also an attribute, which can be read and assigned. Assigning to a name that is
    nearly a key, such as `rep`, changes nothing in the study and gives a warning.

    Parameters
    ----------
    n : int, list or range
        The sample sizes. Required.
    models : dict, ARMA, or a list of them
        The processes to simulate. A dict has any of ``ar``, ``ma``, ``sigma2``, ``d``, ``mean``,
        ``trend``, ``start``, ``seasonal``, ``outliers`` and ``label``, and perhaps ``regressors``,
        a ``transform`` or a ``truth``. A process of your own has a ``call`` and its ``truth``. A
        threshold model has keys such as ``low``, ``high`` and ``threshold``. Required.
    errors : str, dict, function, SciPy distribution, or a list of them
        The error distributions. A dict has a ``name`` and its options.
    estimators : str, dict, function, or a list of them
        The estimators to compare. A dict has a ``name`` or a ``call``, its options, and perhaps a
        ``label``.
    statistics : str, dict, function, or a list of them, optional
        Tests, forecasts and choices of order, written in the same way as estimators. If there are
        any, `estimators` may be [].
    title : str
        The heading of the tables and the report. For a study file, the default is the file's name.
    seed : int
        The seed that fixes every simulated series.
    reps : int
        The number of replications in each cell.
    convention : {"plus", "box-jenkins"}
        The sign of the MA coefficients. "box-jenkins" puts a minus before them in the models, in
        an estimator's numeric `start`, and in all results.
    mean : {"zero", "sample", "estimate"}
        How the mean is fitted, for each estimator that has no `mean` of its own.
    order : (p, d, q), optional
        The order to fit. By default it is each model's own, seasonal part included.
    seasonal_order : (P, D, Q, s), optional
        The seasonal part to fit. By default it is each model's own, or none if `order` is given.
    information : {"own", "expected", "observed"}, optional
        Which standard errors the Wald intervals use. By default each method uses its own, as in
        `Fit.se`, and a resumed run keeps its earlier choice.
    level : float
        The nominal level of every interval.
    criterion_lags : int, optional
        Adds Tovstik's criterion over this many lags as a measure.
    precision : float, optional
        Stops a cell once the standard error of its MAPE is below this fraction of it.
    summary_only : bool
        Whether to keep only the sums that the tables need, and not each estimate.
    **respelled
        The same keys, in another letter case.

    Notes
    -----
    A function of your own is given some things by name, such as `order` and `rng`. These rules
    settle a clash between mcsim's names and your options.

    - If the function's entry in the study has a key of the same name, the function gets that key's
      value. The exceptions are an estimator's `order` and `mean`, which are its settings.
    - An option that the entry gives or sweeps may come anywhere after the series, so
      ``corrected(x, c)`` works. If the entry gives no value for an estimator's second parameter,
      that parameter receives the order, unless it has one of mcsim's names, or its default is a
      number or a string.
    - The key `sweep`, an estimator's `interval`, and a model's `regressors` and `transform`
      normally belong to mcsim. If the function takes one of them, by name or through
      ``**options``, the key is passed to the function instead. A function with ``**options`` can
      still be swept, if its signature names the options that are swept.

    The mean and variance that SciPy reports for a distribution are checked against its density, and
    are found by integration if they are wrong. A moment that does not exist is stored as null. A
    distribution is refused if its moments cannot be computed, or if SciPy would round or wrap its
    draws when it shifts them. Letter case matters for a distribution that has both `n` and `N`, as
    `hypergeom` does.

    See Also
    --------
    run : Runs a study, and stores its results.
    dry_run : Estimates the time and the disk space that it will take.

    Examples
    --------
    >>> import mcsim
    >>> mcsim.Study(n=[30, 100], models={"ma": [[0.3, 0.6]]}, estimators=["ml", "nls"])
    <Study 'A Monte Carlo study': 4 cells × 2 estimators × 1,000 replications>
    """

    n: Sizes
    models: Models
    errors: Distributions
    estimators: Procedures
    statistics: Procedures | None
    title: str
    seed: int
    reps: int
    convention: Literal["plus", "box-jenkins"]
    mean: Literal["zero", "sample", "estimate"]
    order: Sequence[int] | None
    seasonal_order: Sequence[int] | None
    information: Literal["own", "expected", "observed"] | None
    level: float
    criterion_lags: int | None
    precision: float | None
    summary_only: bool

    _is_deferred = False
    """Whether it is checked only when it is run, as a stored study that names functions is."""
    _may_have_changed = False
    _rebuilt_from: Design | None = None
    """The stored design that its keys were worked out from, if its folder did not keep them."""

    def __init__(
        self,
        *,
        n: Sizes | None = None,
        models: Models | None = None,
        errors: Distributions = "normal",
        estimators: Procedures = "ml",
        statistics: Procedures | None = None,
        title: str = "A Monte Carlo study",
        seed: int = 0,
        reps: int = 1000,
        convention: str = "plus",
        mean: str = "zero",
        order: Sequence[int] | None = None,
        seasonal_order: Sequence[int] | None = None,
        information: str | None = None,
        level: float = 0.95,
        criterion_lags: int | None = None,
        precision: float | None = None,
        summary_only: bool = False,
        **respelled: object,
    ) -> None:
        given = locals()
        self._resolve(
            {key: given[key] for key in _DEFAULTS} | _spelled(respelled), Path.cwd(), "study"
        )

    @classmethod
    def load(cls, source: str | Path, **changes: Any) -> Study:
        """Read a study file, or the study that a results folder holds.

        The functions that a stored study names are imported only when it is run.

        Parameters
        ----------
        source : str or Path
            A TOML file, a results folder, or the name of a bundled study.
        **changes
            Keys that replace the file's.

        Returns
        -------
        Study

        Examples
        --------
        >>> import mcsim
        >>> mcsim.Study.load("ma1-comparison", errors="normal", reps=500)
        <Study 'Four estimators of the MA(1) parameter': 16 cells × 4 estimators × 500 replications>
        """
        if (folder := files.results_folder(source)) and (manifest := read_manifest(folder)):
            return cls._of_folder(folder, manifest, changes)
        path = files.locate(source)
        keys = (
            _DEFAULTS | {"title": path.stem} | _spelled(files.read_keys(path)) | _spelled(changes)
        )
        study = cls.__new__(cls)
        study._resolve(keys, path.parent.resolve(), path.stem)
        return study

    @classmethod
    def _of_folder(cls, folder: Path, manifest: Manifest, changes: Mapping[str, Any]) -> Study:
        from mcsim.study.spec.stored_keys import keys_of

        design, (written, modules) = manifest.study, (manifest.source.keys, manifest.source.modules)
        keys = _DEFAULTS | (written or keys_of(design))
        # A folder keeps this setting, even if its study does not state it.
        if design.information != "own":
            keys["information"] = design.information
        beside = folder / modules if modules and (folder / modules).is_dir() else Path.cwd()
        study = cls.__new__(cls)
        study._is_deferred = design.has_user_code
        study._rebuilt_from = design if design.has_user_code and not written else None
        study._resolve(keys | _spelled(changes), beside.resolve(), folder.resolve().name)
        return study

    def __getattr__(self, name: str) -> Any:
        if name in _DEFAULTS:
            # The caller may change a list in place, so the study is checked again before it runs.
            self._may_have_changed = True
            return self._keys[name]
        if name in ("_draft", "_components") and self._is_deferred:
            self._check()
            return vars(self)[name]
        raise AttributeError(f"a study has no key {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name.lower() in _DEFAULTS:
            changed = vars(self.replace(**{name: value}))
            for stale in ("_draft", "_components"):
                vars(self).pop(stale, None)
            vars(self).update(changed)
            return
        # A program may keep attributes of its own on a study, so even a near miss is not refused.
        if not name.startswith("_") and (key := _key_meant_by(name.lower())):
            warnings.warn(
                f'a study has no key "{name}", so setting it does not change the study. Did you '
                f'mean "{key}"?',
                stacklevel=2,
            )
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_DEFAULTS]

    def _source_for(self, out: Path) -> Source:
        try:
            keys = msgspec.json.decode(msgspec.json.encode(self._keys))
            is_faithful = bool(keys == self._keys)
        except (TypeError, ValueError, msgspec.MsgspecError):
            keys, is_faithful = None, False
        modules = ""
        if self._draft.has_user_code:
            with contextlib.suppress(ValueError):  # they are on different drives
                modules = Path(os.path.relpath(self._folder, out.resolve())).as_posix()
        return Source(keys if is_faithful else None, modules)

    def replace(self, **changes: Any) -> Study:
        """A copy of the study.

        Parameters
        ----------
        **changes
            Keys that replace this study's.

        Returns
        -------
        Study

        Examples
        --------
        >>> import mcsim
        >>> mcsim.Study(n=50, models={"ma": [0.5]}).replace(reps=200).reps
        200
        """
        study = type(self).__new__(type(self))
        study._is_deferred, study._rebuilt_from = self._is_deferred, self._rebuilt_from
        study._resolve(self._keys | _spelled(changes), self._folder, self._name)
        return study

    def _resolve(self, given: Mapping[str, Any], folder: Path, name: str) -> None:
        self._keys, self._folder, self._name = _copied(given), folder, name
        if not self._is_deferred:
            self._check()

    def _check(self) -> None:
        """Resolve the keys to a draft, and to the objects that its entries stand for."""
        with Importer(self._folder) as importer:
            self._check_with(importer)

    def _check_with(self, importer: Importer) -> None:
        keys, self._importer = self._keys, importer
        for required in ("n", "models"):
            if keys[required] is None:
                raise InputError(f"a study needs the key {required}")
        if self._rebuilt_from is not None:
            from mcsim.study.spec.stored_keys import refuse_altered_options

            refuse_altered_options(keys, self._rebuilt_from, importer)
        sizes = [*dict.fromkeys(_bounded(n, "n", 3, MAX_N) for n in alternatives(keys["n"], "n"))]
        convention = choose(keys["convention"], CONVENTIONS, "convention")
        settings = {
            "title": convert(keys["title"], str, "title"),
            "seed": convert(keys["seed"], Annotated[int, Meta(ge=0, le=2**63 - 1)], "seed"),
            "reps": _bounded(keys["reps"], "reps", 1, MAX_REPS),
            "information": choose(
                keys["information"] or "own", ("own", *INFORMATIONS), "information"
            ),
            "level": convert(keys["level"], Probability, "level"),
            "criterion_lags": convert(keys["criterion_lags"], Lags | None, "criterion_lags"),
            "precision": convert(keys["precision"], Probability | None, "precision"),
            "summary_only": convert(keys["summary_only"], bool, "summary_only"),
        }
        errors = resolve_distributions(keys["errors"], importer)
        models = resolve_models(
            keys["models"], -1.0 if convention == "box-jenkins" else 1.0, importer
        )
        estimators = resolve_estimators(keys, importer, models)
        statistics = resolve_statistics(keys, importer, has_estimators=bool(estimators))
        self._components = Components(
            {entry.label: components for entry, components in models},
            {entry.label: components for entry, components in errors},
            {entry.label: components for entry, components in estimators},
            {entry.label: components for entry, components in statistics if components},
        )
        self._draft = Draft(
            n=sizes,
            convention=convention,
            models=[entry for entry, _ in models],
            errors=[entry for entry, _ in errors],
            estimators=[entry for entry, _ in estimators],
            statistics=[entry for entry, _ in statistics],
            **settings,
        )
        _bounded(self._draft.cell_count, "the number of cells", 1, MAX_CELLS)
        _bounded(len(estimators), "the number of estimators", 0, MAX_ESTIMATORS)
        _bounded(len(statistics), "the number of statistics", 0, MAX_ESTIMATORS)
        check_grid(self._draft, self._components)

    def __repr__(self) -> str:
        if "_draft" not in vars(self):
            return f"<Study {self._keys['title']!r}, whose functions are imported when it is run>"
        draft = self._draft
        procedures = f"{len(draft.estimators)} estimators"
        procedures += f" and {len(draft.statistics)} statistics" if draft.statistics else ""
        return (
            f"<Study {draft.title!r}: {draft.cell_count:,} cells × {procedures} × "
            f"{draft.reps:,} replications>"
        )


_DEFAULTS = {name: key.default for name, key in options_of(Study.__init__).items()}


# What these keys are called in the literature and in other packages.
_SYNONYMS = {
    "reps": ("replications", "repetitions", "replicates", "n_reps", "nsim"),
    "n": ("ns", "nobs", "sample_sizes"),
    "seed": ("random_seed", "random_state"),
    "errors": ("distributions",),
    "estimators": ("methods",),
}


def _key_meant_by(name: str) -> str | None:
    if name == "name":  # which has the letters of "mean", but is no slip for it
        return None
    meanings = {key: key for key in _DEFAULTS}
    meanings |= {word: key for key, words in _SYNONYMS.items() for word in words}
    return meanings.get(nearest(name, meanings) or "")


def _spelled(keys: Mapping[str, Any]) -> dict[str, Any]:
    return named(keys, _DEFAULTS, "study key")


def as_study(source: Study | str | Path, **changes: Any) -> Study:
    """A `Study` from a study, a path or a name. Any of the `changes` that is None is ignored."""
    changes = {key: value for key, value in changes.items() if value is not None}
    if isinstance(source, Study):
        # A user's code may have been edited since, so it is looked at afresh.
        is_current = not (
            source._is_deferred or source._may_have_changed or source._draft.has_user_code
        )
        return source if is_current and not changes else source.replace(**changes)
    if not isinstance(source, str | Path):
        raise InputError(
            f"a study is a name, a path or an mcsim.Study, not {type(source).__name__}"
        )
    return Study.load(source, **changes)
