"""Which stored results serve a study, judged by what defines them and not by their labels."""

from typing import Any, NamedTuple

import msgspec

from mcsim.study.design import Design
from mcsim.study.entries import EstimatorEntry, StatisticEntry
from mcsim.study.pieces import Piece
from mcsim.study.storage import resuming
from mcsim.study.storage.resuming import Redo

# For each label of a study, the label under which the same thing is stored.
Labels = dict[str, str]


def _unnamed(entry: Any) -> Any:
    """A copy of an entry with its label and other cosmetic names blanked, so that it still matches
    after it is renamed."""
    names: dict[str, Any] = {"label": ""}
    # The name of a built-in method chooses it, and that of a distribution seeds its streams.
    if isinstance(entry, EstimatorEntry | StatisticEntry) and entry.code:
        names["name"] = ""
    if transform := getattr(entry, "transform", None):
        names["transform"] = msgspec.structs.replace(transform, name="", call="")
    return msgspec.structs.replace(entry, **names)


def _same_entries(ours: list[Any], stored: list[Any]) -> Labels:
    def outline(entry: Any) -> bytes:
        """Entries that differ in this cannot be the same, so few need to be compared in full."""
        keys = "ar", "ma", "sigma2", "mean", "trend", "name"
        return msgspec.json.encode([getattr(entry, key, None) for key in keys])

    alike: dict[bytes, list[tuple[str, Any]]] = {}
    for entry in stored:
        alike.setdefault(outline(plain := _unnamed(entry)), []).append((entry.label, plain))
    found = {}
    for entry in ours:
        candidates = alike.get(outline(plain := _unnamed(entry)), [])
        # An entry with the same label is the likeliest, so it is tried first.
        for label, other in sorted(candidates, key=lambda each: each[0] != entry.label):
            if not any(resuming.changes("", other, plain)):
                found[entry.label] = label
                break
    return found


class Match(NamedTuple):
    """The entries and procedures of a study that a stored design has too."""

    models: Labels
    errors: Labels
    estimators: Labels
    statistics: Labels
    procedures: Labels

    @classmethod
    def of(cls, design: Design, stored: Design) -> "Match":
        models, errors, estimators, statistics = (
            _same_entries(getattr(design, key), getattr(stored, key)) for key in cls._fields[:4]
        )
        # A statistic of all the fits is the same only if the estimators are.
        has_same_fits = len(estimators) == len(design.estimators) and all(
            entry.label in estimators.values() for entry in stored.estimators
        )
        by_entries = {
            tuple(entry.label if entry else "" for entry in each): label
            for label, each in stored.procedures().items()
        }
        procedures = {}
        for label, (statistic, estimator) in design.procedures().items():
            entries = (
                statistics.get(statistic.label) if statistic else "",
                estimators.get(estimator.label) if estimator else "",
            )
            if entries in by_entries and (has_same_fits or not (statistic and statistic.joint)):
                procedures[label] = by_entries[entries]  # type: ignore[index]
        return cls(models, errors, estimators, statistics, procedures)

    def without(self, ours: Redo, stored: Redo) -> "Match":
        """The match without what is to be computed again, as named in either of the two studies."""

        def kept(field: str) -> Labels:
            by_ours, by_stored = getattr(ours, field), getattr(stored, field)
            pairs = getattr(self, field).items()
            return {new: old for new, old in pairs if new not in by_ours and old not in by_stored}

        return self._replace(**{key: kept(key) for key in ("models", "errors", "procedures")})

    def stored_part(self, stored: Design) -> Design:
        """The stored design with only the entries that the study has too."""
        shared = {key: set(getattr(self, key).values()) for key in self._fields[:4]}
        return stored.but(
            **{k: [e for e in getattr(stored, k) if e.label in shared[k]] for k in shared}
        )

    def as_stored(self, piece: Piece) -> Piece:
        """A piece of the study under the stored labels."""
        return piece.but(
            errors=self.errors[piece.errors],
            models=tuple(self.models[label] for label in piece.models),
            procedures=tuple(self.procedures[label] for label in piece.procedures),
        )


def differing_keys(design: Design, stored: Design) -> list[str]:
    """The study's keys whose stored values make every stored result useless for it."""
    differ = [k for k in resuming.FIXED_KEYS if getattr(design, k) != getattr(stored, k)]
    # Rows can be summed, but sums cannot be taken apart.
    return [key for key in differ if key != "summary_only" or stored.summary_only]
