"""A stored study written out as TOML, to run it again."""

import json
import re
from typing import Any

from mcsim.study.design import Design, ErrorsEntry, EstimatorEntry


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (
            f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(item)}"
            for key, item in value.items()
            if item is not None
        )
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _entry(entry: ErrorsEntry | EstimatorEntry, **settings: Any) -> dict[str, Any]:
    label = None if entry.label == entry.name else entry.label
    return {"name": entry.name, "label": label, "call": entry.call} | entry.options | settings


def to_toml(design: Design) -> str:
    keys = (
        "title",
        "seed",
        "reps",
        "n",
        "convention",
        "information",
        "criterion_lags",
        "precision",
        "summary_only",
    )
    lines = [
        f"{key} = {_toml(value)}" for key in keys if (value := getattr(design, key)) is not None
    ]
    lists = {
        "models": [
            {"label": m.label, "ar": m.ar or None, "ma": m.ma or None, "sigma2": m.sigma2}
            for m in design.models
        ],
        "errors": [_entry(e, standardize=None if e.standardize else False) for e in design.errors],
        "estimators": [
            _entry(
                e,
                batch=None if e.batch else False,
                mean=e.mean,
                order=e.order and [e.order[0], 0, e.order[1]],
            )
            for e in design.estimators
        ],
    }
    for key, entries in lists.items():
        lines += [f"{key} = [", *(f"    {_toml(entry)}," for entry in entries), "]"]
    return "\n".join(lines) + "\n"
