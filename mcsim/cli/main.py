"""The entry point of the command line.

Results go to standard output, and everything else to standard error. A user sees no tracebacks.
"""

import gc
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from mcsim import _spelling
from mcsim.cli.arguments import build_parser
from mcsim.cli.console import Notes, prepare_streams, say

_MODULES = {"fit": "series_commands", "compare": "series_commands", "list": "listing"}
_BAD_INPUT, _FAULT, _INTERRUPTED, _PIPE_CLOSED = 2, 1, 130, 141


def start() -> int:
    """Run `main` in a process of its own, with global settings that a library should not change."""
    # BLAS threads would only compete with the workers, and they spin while they start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # Most objects here are modules, which are never freed.
    return main(has_own_process=True)


def _import_engine_for_good() -> None:
    """Import what a run needs, and tell the garbage collector that it will never be freed.

    Python would otherwise spend a tenth of a second on those modules as it exits. A user's code is
    imported later, so its objects are cleaned up as usual.
    """
    for name in ("mcsim.api.running", "mcsim.study.run", "joblib"):
        importlib.import_module(name)
    gc.freeze()


def main(argv: Sequence[str] | None = None, *, has_own_process: bool = False) -> int:
    prepare_streams()
    arguments = build_parser().parse_args(argv)
    log, notes = logging.getLogger("mcsim"), Notes()
    log.setLevel(logging.INFO)
    log.addHandler(notes)
    from mcsim._checks import InputError

    _spelling.is_command_line = True
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            if has_own_process and arguments.command == "run":
                _import_engine_for_good()
            module = importlib.import_module(
                f"mcsim.cli.{_MODULES.get(arguments.command, 'study_commands')}"
            )
            getattr(module, f"{arguments.command}_command")(arguments)
            sys.stdout.flush()
    except InputError as error:
        say(f"mcsim: error: {error}")
        return _BAD_INPUT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        say(
            f"mcsim: error: {error.filename}: {error.strerror}"
            if error.filename
            else f"mcsim: error: {error}"
        )
        return _BAD_INPUT
    except (OSError, MemoryError, KeyboardInterrupt) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        say("Interrupted." if interrupted else f"mcsim: error: {str(error) or 'out of memory'}")
        if arguments.command in ("run", "compare"):
            say("What was finished is kept. Run the same command to go on.")
        return _INTERRUPTED if interrupted else _FAULT
    finally:
        _spelling.is_command_line = False
        log.removeHandler(notes)
    return 0
