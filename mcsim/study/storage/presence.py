"""Which runs are at work in a results folder.

No result depends on this. Each run has a scratch folder of its own, and holds a lock in it where
the file system allows. A lock that is held shows that a run is alive, so that a clashing one can
be refused. One that is free shows nothing, since on a cluster it may be local to a node.
"""

import contextlib
import functools
import hashlib
import os
import platform
import re
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from mcsim._checks import InputError
from mcsim.study.pieces import Shard

_NAME = re.compile(r"shard-(\d+)-of-(\d+)\.(\w+)\.(\d+)\.\w+")
# A scratch folder counts as abandoned after this long unchanged, since a run that is under way
# writes to it every minute or so.
_ABANDONED_SECONDS = 24 * 3600


def _is_taken(descriptor: int, *, keep: bool) -> bool:
    """Whether another run holds the lock on this open file. It never waits, and is false on a file
    system that has no locks. With `keep`, this run holds the lock until it closes the file."""
    try:
        if sys.platform == "win32":
            import filelock

            if not filelock.lock_descriptor(descriptor, blocking=False):
                return True
            if not keep:  # Windows may be slow to release the lock of a file that is closed.
                filelock.unlock_descriptor(descriptor)
        else:
            # filelock is slow to import, and has no shared lock, which lets many runs look at once.
            import fcntl

            fcntl.flock(descriptor, (fcntl.LOCK_EX if keep else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False


@functools.cache
def _host() -> str:
    """An identifier of this machine or container, within which a process id has its meaning."""
    marks = [platform.node()]
    with contextlib.suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        marks.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:8]


def _has_ended(process: int, scratch: Path) -> bool:
    """Whether a process of this machine, which made this scratch folder, has certainly ended."""
    try:
        if sys.platform == "win32":
            # Windows has no signal that tests for a process without ending it. But it refuses to
            # remove a file that is open, as a run's lock is for as long as the run lasts.
            (scratch / "lock").unlink()
            return True
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _is_locked(scratch: Path) -> bool:
    try:
        with (scratch / "lock").open("rb") as stream:
            return _is_taken(stream.fileno(), keep=False)
    except OSError:
        return False


def _running_shards(work: Path) -> Iterator[Shard]:
    """Yield the shards of the study that are certainly still running in this folder.

    It also removes the scratch files of those that have certainly stopped.
    """
    for scratch in work.glob("shard-*/"):
        name = _NAME.fullmatch(scratch.name)
        if name and _is_locked(scratch):
            yield Shard(int(name[1]), int(name[2]))
            continue
        with contextlib.suppress(OSError):
            is_old = time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS
            if is_old or (name and name[3] == _host() and _has_ended(int(name[4]), scratch)):
                shutil.rmtree(scratch)


@contextlib.contextmanager
def present(folder: Path, shard: Shard) -> Iterator[tuple[Path, bool]]:
    """Register this run in the results folder while it works. Yields its scratch folder, and
    whether it is the only run known to be there."""
    work = folder / "_work"
    others = list(_running_shards(work))
    if any(other == shard or other.total != shard.total for other in others):
        raise InputError(
            f"another run is writing to {folder}; wait for it, or choose another folder"
        )
    name = f"shard-{shard.number}-of-{shard.total}.{_host()}.{os.getpid()}.{os.urandom(4).hex()}"
    scratch = work / name
    scratch.mkdir(parents=True)
    try:
        with (scratch / "lock").open("wb") as lock:
            _is_taken(lock.fileno(), keep=True)
            yield scratch, not others
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
