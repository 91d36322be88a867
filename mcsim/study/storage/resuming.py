"""Whether a study may add to what a folder holds, and what it takes over from it."""

import functools
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec

from mcsim._checks import choose, convert, options_of
from mcsim._version import __version__
from mcsim.models.description import ErrorsEntry
from mcsim.study.design import Design, Draft
from mcsim.study.entries import USUAL_LEVEL, EstimatorEntry, StatisticEntry
from mcsim.study.pieces import Piece
from mcsim.study.storage.manifest import Manifest, library_versions, release_number
from mcsim.study.storage.parts import Part

_LAST_RELEASE_NOT_NAMED_IN_PARTS = "1.1.0"
FIXED_KEYS = ("seed", "convention", "information", "criterion_lags", "summary_only", "level")
_LISTS = {
    "models": "model",
    "errors": "distribution",
    "estimators": "estimator",
    "statistics": "statistic",
}
# These fields of a stored model, estimator or statistic do not affect its results, so a resumed
# study may change them. So a user's function may move to another module, if its code is the same.
_INCIDENTAL = (
    "call",
    "left_out",
    "consistent",
    "own_se",
    "outputs",
    "plans",
    "fits_white_noise",
    "takes_mean_as_known",
)
# These fields are computed from the others, and may differ between machines or releases, so they
# are not compared.
_DERIVED: dict[type, tuple[str, ...]] = {
    ErrorsEntry: ("mean", "variance"),
    EstimatorEntry: ("gives", "has_se", "uses_stated_moments"),
}


def _default_options(entry: Any) -> dict[str, Any]:
    """The default options of a built-in estimator or statistic. They fill in any option that was
    added after a folder was written."""
    if not isinstance(entry, EstimatorEntry | StatisticEntry) or not entry.method:
        return {}
    # Imported here, so that reading results does not load the compiler.
    from mcsim.estimators.registry import METHODS
    from mcsim.statistics.registry import STATISTICS

    method = (METHODS if isinstance(entry, EstimatorEntry) else STATISTICS).get(entry.method)
    options = options_of(method.function) if method else {}
    return {name: each.default for name, each in options.items() if each.default is not each.empty}


def _settings(entry: Any) -> dict[str, Any]:
    """All the settings that the results of a model, distribution, estimator or statistic depend on,
    as JSON would store them."""
    fields = msgspec.to_builtins(entry)
    options = _default_options(entry) | fields.pop("options")
    fields |= {f"option {key}": value for key, value in options.items()}
    ignored = _INCIDENTAL + _DERIVED.get(type(entry), ())
    settings = {key: value for key, value in fields.items() if key not in ignored}
    return msgspec.json.decode(msgspec.json.encode(settings))


def _is_unchanged(key: str, old: Any, new: Any) -> bool:
    if key == "code" and old and new:
        # Earlier releases stored only the first half of the hash of a user's function.
        return new.startswith(old)
    if key == "transform" and old and new:
        return all(_is_unchanged(name, old[name], new[name]) for name in old)
    return old == new


def _returned(entry: Any) -> dict[str, tuple[str, ...]]:
    """The names of the outputs that an estimator or statistic returned in the pilot run, for each
    family of models."""
    if isinstance(entry, EstimatorEntry):
        return {family: plan.returns for family, plan in entry.plans.items()}
    return getattr(entry, "outputs", {})


def changes(kind: str, old: Any, new: Any) -> Iterator[str]:
    if old == new:
        return
    for family, names in _returned(old).items():
        if set(_returned(new).get(family, names)) != set(names):
            yield f'the outputs of {kind} "{old.label}" have changed'
    before, after = _settings(old), _settings(new)
    for key in before | after:
        value, now = before.get(key), after.get(key)
        if _is_unchanged(key, value, now):
            continue
        if key == "revision":
            yield f'a later release has corrected the answers of {kind} "{old.label}"'
            continue
        is_long = key in ("code", "option values", "description", "regressors", "transform")
        verb = "have" if key == "regressors" else "has"
        change = f"{verb} changed" if is_long else f"was {value!r} and is now {now!r}"
        yield f'the {key} of {kind} "{old.label}" {change}'


class Conflict(NamedTuple):
    """A way in which a study would mix with, or drop, results that a folder holds."""

    text: str
    label: str = ""
    """The label of the entry to redo, if that would resolve the conflict."""
    is_dropped: bool = False
    """Whether it is only that the study no longer asks for those results."""


class Redo(NamedTuple):
    """The labels of the estimators, statistics, models or errors whose results a run is to compute
    again."""

    procedures: frozenset[str] = frozenset()
    models: frozenset[str] = frozenset()
    errors: frozenset[str] = frozenset()
    entries: frozenset[tuple[str, str]] = frozenset()
    """The entries that the user named, each as a pair such as ("estimators", "ml")."""

    @classmethod
    def parse(cls, given: str | Sequence[str] | None, design: Draft) -> "Redo":
        """Parse the labels to redo.

        Redoing an estimator also redoes the statistics of its fit, and those that depend on all the
        fits.
        """
        names = [given] if isinstance(given, str) else convert(given or [], list[str], "redo")
        every = [
            (field, entry.label) for field in reversed(_LISTS) for entry in getattr(design, field)
        ]
        labels = dict.fromkeys(label for _, label in every)
        meanings = {label: [label] for label in labels}
        for field, label in every:
            # A name without its options, such as bc for bc(c=1), stands for every setting of those
            # options.
            if field != "models" and (stem := label.partition("(")[0]) not in labels:
                meanings.setdefault(stem, []).append(label)
        chosen = {
            each for name in names for each in meanings[choose(name, meanings, "label to redo")]
        }
        entries = frozenset(each for each in every if each[1] in chosen)
        named = {field: {label for own, label in entries if own == field} for field in _LISTS}
        procedures = frozenset(
            label
            for label, each in design.procedures().items()
            if (each.estimator and each.estimator.label in named["estimators"])
            or (each.statistic and each.statistic.label in named["statistics"])
            or (each.is_joint and named["estimators"])
        )
        return cls(procedures, frozenset(named["models"]), frozenset(named["errors"]), entries)

    def remainder(self, piece: Piece) -> Piece:
        """A stored piece of work, without the models, estimators and statistics that are to be
        computed again."""
        if not (self.procedures or self.entries):
            return piece
        models = () if piece.errors in self.errors else piece.models
        return piece.only(
            tuple(label for label in models if label not in self.models),
            tuple(label for label in piece.procedures if label not in self.procedures),
        )


def _without_needless_revision(old: Any, new: Any, least_n: int) -> Any:
    """Keep a statistic's stored revision number if the newer revision changes its results only for
    series shorter than `least_n`."""
    if not isinstance(new, StatisticEntry) or new.revision <= old.revision:
        return new
    # Imported here, so that reading results does not load the compiler.
    from mcsim.statistics.registry import STATISTICS

    is_unchanged = least_n >= STATISTICS[new.name].unrevised_from(new.options)
    return msgspec.structs.replace(new, revision=old.revision) if is_unchanged else new


def inherit(design: Design, stored: Design, redo: Redo, *, keep_information: bool) -> Design:
    """Return the study, with the stored version of each model, estimator or statistic that has not
    changed. A folder thus keeps the rules that it was made with."""

    def kept(kind: str, old: Any, new: Any) -> Any:
        if old is None or old == new:
            return new
        if any(changes(kind, old, _without_needless_revision(old, new, min(design.n)))):
            return new
        incidental = {key: getattr(new, key) for key in _INCIDENTAL if hasattr(new, key)}
        return msgspec.structs.replace(old, **incidental)

    inherited: dict[str, Any] = {"information": stored.information} if keep_information else {}
    for field, kind in _LISTS.items():
        before = {
            e.label: e for e in getattr(stored, field) if (field, e.label) not in redo.entries
        }
        inherited[field] = [
            kept(kind, before.get(new.label), new) for new in getattr(design, field)
        ]
    return design.but(**inherited)


def changed_libraries(stored: Manifest) -> Iterator[str]:
    """The libraries whose versions have changed since the folder was written, and that may now give
    different random numbers."""
    uses_scipy = any(entry.name.startswith("scipy.") for entry in stored.study.errors)
    for library in ("numpy", "scipy") if uses_scipy else ("numpy",):
        if (then := stored.versions[library]) != (now := library_versions()[library]):
            yield f"the random streams came from {library} {then}, and this is {library} {now}"


def earlier_releases(stored: Manifest, parts: list[Part], redo: Redo) -> dict[str, str]:
    """For each estimator whose stored results are kept, the earliest release of mcsim that computed
    any, if that is an earlier one than this."""
    estimators, found = {entry.label for entry in stored.study.estimators}, dict[str, set[str]]()
    for part in parts:
        for piece in filter(lambda piece: piece.fits, map(redo.remainder, part.contents.pieces)):
            for label in estimators.intersection(piece.procedures):
                known = found.setdefault(label, {stored.release_of(label)})
                known.add(part.contents.release or _LAST_RELEASE_NOT_NAMED_IN_PARTS)
    earliest = {label: min(known, key=release_number) for label, known in sorted(found.items())}
    return {label: release for label, release in earliest.items() if release != __version__}


def conflicts(stored: Manifest, design: Design, held: list[Piece]) -> Iterator[Conflict]:
    """The ways in which the study `design` conflicts with the stored one, given the stored results
    `held` that are to be kept."""
    old = stored.study
    if not held:
        return
    for key in FIXED_KEYS:
        if getattr(old, key) != getattr(design, key):
            yield Conflict(f"{key} was {getattr(old, key)!r} and is now {getattr(design, key)!r}")

    labels = {label for piece in held for label in piece.procedures}
    procedures = [each for label, each in old.procedures().items() if label in labels]
    used = {
        "models": {label for piece in held for label in piece.models},
        "errors": {piece.errors for piece in held},
        "estimators": {each.estimator.label for each in procedures if each.estimator},
        "statistics": {each.statistic.label for each in procedures if each.statistic},
    }
    for field, kind in _LISTS.items():
        current = {entry.label: entry for entry in getattr(design, field)}
        for entry in (entry for entry in getattr(old, field) if entry.label in used[field]):
            if entry.label in current:
                yield from (
                    Conflict(text, entry.label)
                    for text in changes(kind, entry, current[entry.label])
                )
            else:
                yield Conflict(
                    f'the study no longer has the {kind} "{entry.label}" (or not by that label)',
                    is_dropped=True,
                )
    for n in sorted({piece.n for piece in held} - set(design.n)):
        yield Conflict(f"the study no longer has n = {n}", is_dropped=True)
    if (reach := max(piece.stop for piece in held)) > design.reps:
        yield Conflict(
            f"it holds {reach:,} replications, more than reps = {design.reps:,}", is_dropped=True
        )


def _hash(thing: Any) -> str:
    return hashlib.sha256(msgspec.json.encode(thing, order="sorted")).hexdigest()[:16]


@functools.cache
def _fields(kind: Any) -> list[tuple[str, str, Any]]:
    """The name, the stored name and the default of each field that may change a result."""
    return [
        (each.name, each.encode_name, each.default if factory is msgspec.NODEFAULT else factory())
        for each in msgspec.structs.fields(kind)
        for factory in [each.default_factory]
        if each.name not in _INCIDENTAL
    ]


def _stated(entry: Any) -> dict[str, Any]:
    """The fields of a model, estimator or statistic that differ from their defaults. Only these are
    hashed, so that a field which a later release adds changes no hash."""
    return {
        stored: value
        for name, stored, default in _fields(entry.__class__)
        if (value := getattr(entry, name)) != default
    }


class Definitions:
    """Hashes the definitions of a piece's models, errors and procedures.

    Each piece is stored with its hash. A piece that is left from an earlier version of the study
    then fails to match, and is ignored even if it was written after the study was replaced.
    """

    def __init__(self, design: Design) -> None:
        self._design, self._fixed = design, [getattr(design, key) for key in FIXED_KEYS]
        # The default confidence level is not hashed, since the hashes in older folders do not
        # include it.
        if design.level == USUAL_LEVEL:
            self._fixed.pop()
        self._models = functools.cache(lambda label: _hash(_stated(design.model_named(label))))
        self._errors = {entry.label: _hash(_stated(entry)) for entry in design.errors}
        everyone = sorted(_hash(_stated(entry)) for entry in design.estimators)
        self.procedures = {
            label: _hash(
                [[_stated(entry) for entry in each if entry], everyone if each.is_joint else []]
            )
            for label, each in design.procedures().items()
        }

    def of(self, piece: Piece) -> str:
        """The hash of the definitions that this piece of work's results depend on.

        It raises `KeyError` if the design lacks anything that the piece names.
        """
        procedures = (self.procedures[label] for label in piece.procedures)
        return _hash(
            [self._fixed, self._errors[piece.errors], *map(self._models, piece.models), *procedures]
        )

    def given_to(self, piece: Piece) -> Piece:
        return piece.but(definition=self.of(piece))

    def hold_for(self, piece: Piece) -> bool:
        is_inside = piece.n in self._design.n and piece.stop <= self._design.reps
        try:
            return is_inside and piece.definition in ("", self.of(piece))
        except KeyError:
            return False
