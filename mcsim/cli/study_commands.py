"""The commands `run`, `table`, `report` and `init`."""

import re
import time
from argparse import Namespace
from pathlib import Path

import mcsim
from mcsim._checks import InputError, choose
from mcsim.cli.console import duration, progress_bar, say


def _size(count: float) -> str:
    return next(
        f"{count / 1000**power:,.1f} {unit}"
        for power, unit in ((4, "TB"), (3, "GB"), (2, "MB"), (1, "kB"))
        if count >= 1000**power or power == 1
    )


def run_command(given: Namespace) -> None:
    keys = {
        key: getattr(given, key) for key in ("reps", "seed", "precision", "summary_only", "jobs")
    }
    study, out = given.study, given.out
    if given.set:
        from mcsim.cli.changes import read_changes, varied_study

        flagged = [key for key, value in keys.items() if value is not None]
        study, default_out = varied_study(study, read_changes(given.set, flagged))
        out = default_out if out is None else out
    if given.dry_run:
        size = mcsim.dry_run(study, **keys)
        print(f"Cells: {size.cells:,}\nFits:  {size.fits:,}")
        print(f"Time:  about {duration(size.seconds)} with --jobs {size.jobs}")
        print(f"Disk:  about {_size(size.disk_bytes)}")
        print(f"Memory: about {_size(size.memory_bytes)}")
        return
    began = time.monotonic()
    with progress_bar() as progress:
        where = {
            key: getattr(given, key)
            for key in ("backend", "scheduler", "shard", "overwrite", "redo")
        }
        where["reuse"] = given.reuse_from or given.reuse
        results = mcsim.run(study, out, progress=progress, **keys, **where)
    if results.finished:
        print(results, end="", flush=True)
        say(f"Results are in {results.path} ({duration(time.monotonic() - began)}).")
    else:
        say(
            f"Shard {given.shard} is done. The run in {results.path} is unfinished until the other "
            "shards end."
        )


def _level_or_range(text: str) -> str | dict[str, str]:
    """Read a range, written as {from=0, to=0.9} or as {"from": 0, "to": 0.9}. Any other text is a
    level."""
    if not re.fullmatch(r"""\{\s*["']?(from|to)\b.*\}""", text):
        return text
    ends = (re.sub(r"""["'\s]""", "", end).replace(":", "=") for end in text[1:-1].split(","))
    return dict(end.partition("=")[::2] for end in ends)


def _conditions(flags: list[str]) -> dict[str, list[str | dict[str, str]]]:
    """The levels of each factor, from flags such as n=50, n=50,100 and n=50,estimator=ml.

    A label may hold commas and equals signs of its own, so a model's is taken whole, and so is
    anything in brackets.
    """
    conditions: dict[str, list[str | dict[str, str]]] = {}
    for flag in flags:
        name, equals, text = (part.strip() for part in flag.partition("="))
        if not (name and equals and text):
            raise InputError(f'--where takes FACTOR=LEVEL, such as n=50, and not "{flag}"')
        for level in [text] if name == "model" else re.split(r",(?![^(\[{]*[)\]}])", text):
            if name != "model" and (another := re.fullmatch(r"\s*([\w.]+)=(.+)", level)):
                name, level = another.groups()
            conditions.setdefault(name, []).append(_level_or_range(level.strip()))
    return conditions


def table_command(given: Namespace) -> None:
    results = mcsim.load(given.folder)
    shared = ("parameter", "statistic", "digits", "caption", "label", "se", "marks", "notes")
    options = {key: getattr(given, key) for key in shared}
    options["where"] = _conditions(given.where)
    options["labels"] = given.labels and dict(given.labels)
    if not given.paired:
        options |= {
            key: getattr(given, key) for key in ("rows", "columns", "output", "relative_to")
        }
        options["over"] = given.over and ",".join(given.over)
        print(results.table(given.measure, given.format, **options), end="")
    elif given.measure or given.rows or given.columns or given.output:
        raise InputError(
            "--paired compares errors in a fixed layout, so takes no --measure, --output, --rows "
            "or --columns"
        )
    elif given.relative_to or given.over:
        raise InputError(
            "--paired gives differences in each cell, so takes no --relative-to or --over"
        )
    else:
        print(results.paired_table(given.format, **options), end="")


def report_command(given: Namespace) -> None:
    print(mcsim.load(given.folder).report(given.out))


def init_command(given: Namespace) -> None:
    from mcsim.study.spec.files import bundled_studies, bundled_study

    path = Path(given.file)
    # If the file is named after a bundled study, that study is copied. Otherwise `mcsim run NAME`
    # would run the general template in its place.
    if bundled := bundled_study(path.name.removesuffix(".toml")):
        path = path.with_suffix(".toml")
    if given.original is not None:
        name = given.original.removesuffix(".toml")
        bundled = bundled_study(choose(name, bundled_studies(), "bundled study"))
    template = (bundled or Path(__file__).with_name("template.toml")).read_bytes()
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        stream = path.open("xb")
    except FileExistsError:
        raise InputError(f"{path} exists already, and is left as it is") from None
    try:
        with stream:
            stream.write(template)
    except BaseException:
        path.unlink(missing_ok=True)  # Otherwise the next try would refuse to replace it.
        raise
    copy = f", a copy of the bundled study {bundled.stem}" if bundled else ""
    say(f"Wrote {path}{copy}. Edit it, then: mcsim run {path}")
