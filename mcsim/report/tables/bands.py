"""A wide panel is shown in bands: runs of its columns, each a table of its own."""

import itertools
from collections.abc import Callable

from mcsim.report.tables.grid import Entry, Labels, Panel

COLUMNS_A_PAGE = 8

Band = list[Labels]


def page_bands(panel: Panel, most: int) -> list[Band]:
    """The columns, in runs that fit a page and keep those under one heading together."""
    bands: list[Band] = [[]]
    for _, members in itertools.groupby(panel.columns, lambda key: key[:-1]):
        group = list(members)
        for first in range(0, len(group), most):
            run = group[first : first + most]
            if len(bands[-1]) + len(run) > most:
                bands.append([])
            bands[-1] += run
    return bands


def screen_bands(panel: Panel) -> list[Band]:
    """A screen can scroll, so the columns under one heading are never split."""
    innermost = {key[-1] for key in panel.columns}
    return page_bands(panel, max(COLUMNS_A_PAGE, len(innermost)))


def spans(band: Band) -> list[tuple[str, int]]:
    """The headings over the columns, and how many each covers; none if columns have one level."""
    groups = itertools.groupby(band, lambda key: key[:-1])
    return [(", ".join(key), len(list(members))) for key, members in groups if key]


def row_texts(panel: Panel, row: Labels, band: Band, show: Callable[[Entry], str]) -> list[str]:
    entries = (panel.entries.get((row, key)) for key in band)
    return [show(entry) if entry else "" for entry in entries]
