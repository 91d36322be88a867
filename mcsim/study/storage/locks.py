"""Who may write to a results folder.

Each shard holds a lock of its own while it lives, which the system frees if it dies. To change
anything but its own parts, it also takes the folder's lock.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from mcsim._checks import InputError
from mcsim.study.pieces import Shard


def _clear(scratch: Path) -> None:
    for path in scratch.glob("*.tmp"):
        path.unlink()
    with contextlib.suppress(OSError):
        scratch.rmdir()


class Locks:
    def __init__(self, folder: Path, shard: Shard) -> None:
        self._folder, self._work, self._family = folder, folder / "_work", f"-of-{shard.total}"
        self.scratch = self._work / f"shard-{shard.number}{self._family}"
        """Where this shard writes a file before it is whole."""

    def exclusive(self) -> filelock.BaseFileLock:
        self._work.mkdir(parents=True, exist_ok=True)
        return filelock.FileLock(self._work / "folder.lock")

    def _live_shards(self) -> Iterator[str]:
        """It clears up after the dead ones on the way."""
        for path in self._work.glob("shard-*.lock"):
            try:
                with filelock.FileLock(path, timeout=0):
                    _clear(path.with_suffix(""))
            except filelock.Timeout:
                yield path.stem

    @contextlib.contextmanager
    def joined(self) -> Iterator[bool]:
        """Become a live shard, and yield whether it is the only one. Enter under `exclusive`."""
        others = list(self._live_shards())
        if any(name == self.scratch.name or not name.endswith(self._family) for name in others):
            raise InputError(
                f"another run is writing to {self._folder}; wait for it, or choose another folder"
            )
        with filelock.FileLock(self.scratch.with_suffix(".lock")):
            self.scratch.mkdir(exist_ok=True)
            try:
                yield not others
            finally:
                _clear(self.scratch)
