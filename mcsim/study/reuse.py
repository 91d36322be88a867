"""Taking results from other folders, and from a folder's earlier studies, in place of computing.

Rows are read when the piece that needs them is planned, and then take the same path as new ones.
So a run with `reuse` stops, sums and stores as a fresh run does. The sums of a summary-only run
cannot be cut or joined, so they are copied whole before the run plans anything.
"""

import functools
import itertools
import logging
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from mcsim._checks import InputError
from mcsim._text import joined
from mcsim.study.backends.workers import Workers
from mcsim.study.design import Design, Group
from mcsim.study.pieces import Coverage, Piece, Rows, empty_rows
from mcsim.study.preflight.answer_check import changed_answers
from mcsim.study.running.planning import FindRows
from mcsim.study.spec.grid import Components
from mcsim.study.storage import datasets
from mcsim.study.storage.corrections import predating_estimators
from mcsim.study.storage.folder import Folder
from mcsim.study.storage.kept import kept_in, remove_copied
from mcsim.study.storage.manifest import MANIFEST, Manifest, read_manifest
from mcsim.study.storage.matching import Match, differing_keys
from mcsim.study.storage.parts import Part, PartWriter, open_part
from mcsim.study.storage.resuming import Definitions, Redo, changed_libraries
from mcsim.study.storage.writing import Store

Reuse = bool | str | Path | Sequence[str | Path] | None
_log = logging.getLogger("mcsim")


def other_folders(reuse: Reuse, out: Path) -> list[Path]:
    """The folders that `reuse` names, besides the run's own. Each must hold results."""
    if reuse is None or isinstance(reuse, bool):
        return []
    names = [reuse] if isinstance(reuse, str | Path) else reuse
    if not (isinstance(names, Sequence) and all(isinstance(n, str | Path) for n in names)):
        raise InputError(
            "reuse is True, a results folder or a list of them. Give each folder by its path, as "
            'in reuse="coarse" or reuse=results.path.'
        )
    folders = [Path(name).expanduser() for name in names]
    folders = [folder for folder in folders if folder.resolve() != out.resolve()]
    for folder in (folder for folder in folders if read_manifest(folder) is None):
        reason = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise InputError(f"{folder} holds no mcsim results to reuse: {reason}")
    return folders


class _Offer(NamedTuple):
    """The results in one stored piece that the present study can use."""

    piece: Piece
    """Its models, procedures and replications that the study has, under the study's labels."""
    match: Match
    part: Part
    row_group: int

    @property
    def stored(self) -> Piece:
        return self.part.contents.pieces[self.row_group]


def _ours(labels: dict[str, str]) -> dict[str, list[str]]:
    """For each stored label, those of the study that stand for it. There may be several."""
    inverse: dict[str, list[str]] = {}
    for ours, stored in labels.items():
        inverse.setdefault(stored, []).append(ours)
    return inverse


def _offers(design: Design, stored: Design, match: Match, parts: list[Part]) -> Iterator[_Offer]:
    models, errors, procedures = map(_ours, (match.models, match.errors, match.procedures))

    @functools.cache
    def is_alike(model: str, n: int, label: str) -> bool:
        """Whether a procedure applies in a cell, and was stored with all the outputs it has now."""
        ours = design.outputs_for(design.model_named(model), n).get(label)
        theirs = stored.outputs_for(stored.model_named(match.models[model])).get(
            match.procedures[label]
        )
        if not (ours and theirs):
            return False
        if stored.summary_only:  # Sums rest on the truths too, but not on a comparison's name.
            is_compared_alike = bool(ours.comparison) == bool(theirs.comparison)
            return is_compared_alike and ours._replace(comparison=theirs.comparison) == theirs
        return {*ours.names} <= {*theirs.names}

    for part in parts:
        for row_group, piece in enumerate(part.contents.pieces):
            # Sums cannot be cut short. Those of a part that names no release lack some measures.
            if stored.summary_only and (piece.stop > design.reps or not part.contents.release):
                continue
            own = tuple(itertools.chain(*(models.get(label, ()) for label in piece.models)))
            if not (own and piece.n in design.n and piece.start < design.reps):
                continue
            labels = itertools.chain(*(procedures.get(label, ()) for label in piece.procedures))
            usable = tuple(label for label in labels if is_alike(own[0], piece.n, label))
            stop = min(piece.stop, design.reps)
            for label in errors.get(piece.errors, ()) if usable else ():
                yield _Offer(
                    Piece(label, piece.n, own, usable, piece.start, stop), match, part, row_group
                )


def _lacking(design: Design, coverage: Coverage, piece: Piece) -> list[Piece]:
    """The parts of a piece that a coverage lacks."""
    outputs = design.outputs_for(design.model_named(piece.models[0]))
    outputs = {label: outputs[label] for label in piece.procedures}
    group = Group(piece.errors, piece.n, piece.models, piece.cells_in(design), outputs)
    missing = (each for each in coverage.missing(group, piece.stop) if each.stop > piece.start)
    return [each.but(start=max(each.start, piece.start)) for each in missing]


def _under_stored_labels(components: Components, match: Match) -> Components:
    def relabelled(by_label: dict[str, Any], labels: dict[str, str]) -> dict[str, Any]:
        return {labels[ours]: each for ours, each in by_label.items() if ours in labels}

    return Components(
        *(relabelled(getattr(components, k), getattr(match, k)) for k in Components._fields)
    )


class ReusableResults:
    """All that some folders can give to one run."""

    def __init__(self, store: Store, components: Components, workers: Workers, redo: Redo) -> None:
        self._store, self._design = store, store.design
        self._components, self._workers, self._redo = components, workers, redo
        self._rows: dict[tuple[str, int], list[_Offer]] = {}
        """The stored rows that can be reused, by their error distribution and n."""
        self._sums: list[_Offer] = []
        self._available = Coverage(self._design)
        self._earlier: dict[Path, tuple[list[Part], list[_Offer]]] = {}
        """For each earlier study of the run's own folder, its parts and what they offer to this
        run."""
        self._reusable_fits = 0
        self._last_read: tuple[Piece, Rows] | None = None

    def add(self, folder: Path, *, is_own: bool) -> None:
        """Take what a folder has, and then what its earlier studies have.

        If it is the run's own, the run has its present results already.
        """
        for path in [*([] if is_own else [folder]), *kept_in(folder)]:
            manifest = read_manifest(path)
            assert manifest is not None
            if keys := differing_keys(self._design, manifest.study):
                if path == folder:
                    message = (
                        f"Nothing in {path} can be reused, since it has another {joined(keys)}."
                    )
                    warnings.warn(message, stacklevel=5)
                continue
            parts = Folder(path).scan(manifest).parts
            offers = self._checked_offers(path, manifest, parts)
            if manifest.study.summary_only:
                self._sums += offers
            else:
                for offer in offers:
                    self._rows.setdefault((offer.piece.errors, offer.piece.n), []).append(offer)
                    for piece in _lacking(self._design, self._available, offer.piece):
                        new = _lacking(self._design, self._store.coverage, piece)
                        self._reusable_fits += sum(each.fits for each in new)
                    self._available.add(offer.piece)
            if is_own and manifest.study.summary_only == self._design.summary_only:
                self._earlier[path] = parts, offers

    def _checked_offers(self, path: Path, manifest: Manifest, parts: list[Part]) -> list[_Offer]:
        """What a folder offers, less anything that a resume of it would refuse or ask to redo."""
        design, stored = self._design, manifest.study
        outdated = Redo(procedures=frozenset(predating_estimators(manifest)))
        match = Match.of(design, stored).without(self._redo, outdated)
        offers = list(_offers(design, stored, match, parts))
        if not any(_lacking(design, self._store.coverage, each.piece) for each in offers):
            return []
        shared, upgrades = match.stored_part(stored), list(changed_libraries(manifest))
        components = _under_stored_labels(self._components, match)
        used = list({id(offer.part): offer.part for offer in offers}.values())
        conflicts = changed_answers(components, self._workers, shared, used, Redo(), upgrades)
        for conflict in conflicts:
            _log.warning(f"In {path}, {conflict.text}, so those results are not reused.")
        if not conflicts:
            return offers
        changed = Redo.parse([conflict.label for conflict in conflicts], shared)
        return list(_offers(design, stored, match.without(Redo(), changed), parts))

    def _copy_sums(self) -> None:
        # Estimators are paired only within a piece, and a piece is taken whole or not at all. So
        # those that have the most procedures come first, and then the longest.
        offers = sorted(
            self._sums, key=lambda o: (-len(o.piece.procedures), o.piece.start - o.piece.stop)
        )
        store, design, definitions = self._store, self._design, Definitions(self._design)
        for _, same_part in itertools.groupby(offers, key=lambda offer: offer.part.path):
            wanted = [(o, p) for o in same_part for p in _whole_pieces(design, store.coverage, o)]
            if not wanted:
                continue
            with PartWriter(store.scratch, store.schemas["sums"], store.manifest.id) as writer:
                for piece, table in itertools.starmap(_relabelled_sums, wanted):
                    writer.add(definitions.given_to(piece), table)
                    self._reusable_fits += piece.fits
                store.parts.append(store.commit(writer.seal()))

    def take(self) -> FindRows | None:
        """Copy the sums that the folders offer, and return the way to find any rows."""
        self._copy_sums()
        if self._reusable_fits:
            _log.info(f"Found {self._reusable_fits:,} fits that were computed before.")
        return self._rows_for if self._rows else None

    def _rows_for(self, piece: Piece) -> tuple[Rows, list[Piece]] | None:
        """Read whatever rows are stored for a piece of the work, and list what remains to be
        computed of it. The result is None if no rows are stored for it."""
        if not self._available.overlaps(piece):
            return None
        every = self._design.outputs_for(self._design.model_named(piece.models[0]))
        outputs = {label: every[label] for label in piece.procedures}
        rows = empty_rows(outputs, len(piece.models), piece.stop - piece.start)
        models = set(piece.models)
        for offer in self._rows[piece.errors, piece.n]:
            start, stop = max(piece.start, offer.piece.start), min(piece.stop, offer.piece.stop)
            if start < stop and not models.isdisjoint(offer.piece.models):
                wanted = offer.piece.but(start=start, stop=stop).only(
                    tuple(label for label in offer.piece.models if label in models),
                    tuple(label for label in offer.piece.procedures if label in outputs),
                )
                if wanted.fits:
                    source = offer.stored, offer.match.as_stored(wanted)
                    rows.fill(piece, wanted, self._read(offer), *source)
        return rows, _lacking(self._design, self._available, piece)

    def _read(self, offer: _Offer) -> Rows:
        """The rows of a stored piece. The last are kept, since the next piece may need them too."""
        if not (self._last_read and self._last_read[0] is offer.stored):
            with open_part(offer.part) as file:
                table = file.read_row_group(offer.row_group, use_threads=False)
            self._last_read = offer.stored, datasets.to_rows(table, offer.stored)
        return self._last_read[1]

    def tidy(self) -> None:
        """Remove the earlier studies' copies of what the folder now holds, once the run is over."""
        for path, (parts, offers) in self._earlier.items():
            held = {
                (offer.part.path, offer.row_group)
                for offer in offers
                if _is_all_of(offer)
                and not _lacking(self._design, self._store.coverage, offer.piece)
            }
            copied = (
                part.path
                for part in parts
                if all((part.path, i) in held for i in range(len(part.contents.pieces)))
            )
            remove_copied(path, copied)


def _is_all_of(offer: _Offer) -> bool:
    """Whether an offer has every result of its stored piece."""
    taken, stored = offer.match.as_stored(offer.piece), offer.stored
    return ({*taken.models}, {*taken.procedures}, taken.stop) == (
        {*stored.models},
        {*stored.procedures},
        stored.stop,
    )


def _whole_pieces(design: Design, coverage: Coverage, offer: _Offer) -> Iterator[Piece]:
    """The parts of an offer that a coverage lacks for all its replications.

    A stored label can stand for only one of the study's in a piece, so any twin of it is left out.
    """
    for piece in _lacking(design, coverage, offer.piece):
        if (piece.start, piece.stop) == (offer.piece.start, offer.piece.stop):
            models = {offer.match.models[label]: label for label in piece.models}
            procedures = {offer.match.procedures[label]: label for label in piece.procedures}
            yield piece.only(tuple(models.values()), tuple(procedures.values()))


def _relabelled_sums(offer: _Offer, piece: Piece) -> tuple[Piece, pa.Table]:
    """A piece of the study with its stored times and messages, and the table of its sums."""
    old = offer.match.as_stored(piece)
    old = offer.stored.only(old.models, old.procedures)
    models = dict(zip(old.models, piece.models, strict=True))
    labels = dict(zip(old.procedures, piece.procedures, strict=True))
    piece = piece.but(
        seconds=old.seconds,
        messages=tuple((models[model], labels[label], text) for model, label, text in old.messages),
        sample={labels[label]: answers for label, answers in old.sample.items()},
    )
    with open_part(offer.part) as file:
        table = datasets.rows_of(old, file.read_row_group(offer.row_group, use_threads=False))
    return piece, datasets.relabelled_sums(table, piece, labels)
