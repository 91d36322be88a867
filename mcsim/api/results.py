"""Running a study, and its results."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mcsim._checks import choose
from mcsim.report.finding import finding
from mcsim.report.tables.formats import FORMATS
from mcsim.report.tables.grid import Grid
from mcsim.report.tables.measures import measure_grid
from mcsim.report.tables.pairs import paired_grid
from mcsim.report.view import View
from mcsim.study.storage.folder import REPORT
from mcsim.study.storage.stored import StoredResults

if TYPE_CHECKING:
    from mcsim.study.spec.study import Study

_MOST_ROWS_SHOWN = 2000


class Results(StoredResults):
    """A results folder. It prints as its main table, in a terminal or a notebook."""

    @cached_property
    def _view(self) -> View:
        return View(self)

    def table(
        self,
        measure: str = "mape",
        format: str = "text",
        *,
        parameter: str | None = None,
        rows: str | Sequence[str] | None = None,
        columns: str | Sequence[str] | None = None,
    ) -> str:
        """One measure as "text", "markdown", "latex", "csv" or "html".

        `rows` and `columns` choose among model, errors, n, estimator and parameter. What is in
        neither gets a table of its own. `parameter` is by default every coefficient.
        """
        return _formatted(measure_grid(self._view, measure, parameter, rows, columns), format)

    def paired_table(self, format: str = "text", *, parameter: str | None = None) -> str:
        """Each pair of estimators: the difference in error, and the replications won and lost."""
        return _formatted(paired_grid(self._view, parameter), format)

    @property
    def finding(self) -> list[str]:
        """Which estimator wins where: a headline, then the details."""
        headline, details = finding(self._view)
        return [headline, *details]

    def report(self, out: str | Path | None = None) -> Path:
        """Write the HTML report, by default to report.html in the folder, and return its path."""
        from mcsim.report.page import write_report

        path = self.path / REPORT if out is None else Path(out).expanduser()
        write_report(self._view, path)
        return path

    def _overview(self, format: str) -> str:
        """The main table, or for a large study the finding alone."""
        view = self._view
        if len(view.fits) * len(view.main_parameters) <= _MOST_ROWS_SHOWN:
            no_mape = all(
                row["mape"] is None for row in view.rows if row["parameter"] in view.main_parameters
            )
            return self.table(
                "criterion" if view.design.criterion_lags else "mae" if no_mape else "mape", format
            )
        notes = [
            *self.finding,
            *view.trouble_notes(),
            "The tables are long; mcsim table prints them.",
        ]
        return _formatted(
            Grid(view.design.title, "", [], [], [], [], notes, view.progress_note()), format
        )

    def __repr__(self) -> str:
        return self._overview("text")

    def _repr_html_(self) -> str:
        return self._overview("html")


def _formatted(grid: Grid, format: str) -> str:
    return FORMATS[choose(format, FORMATS, "format")](grid)


def load(path: str | Path) -> Results:
    """Open a results folder. It warns if the run is unfinished."""
    results = Results(path)
    if not results.finished:
        warnings.warn(results._view.progress_note(), stacklevel=2)
    return results


def run(
    study: "Study | str | Path",
    out: str | Path | None = None,
    *,
    reps: int | None = None,
    seed: int | None = None,
    precision: float | None = None,
    summary_only: bool | None = None,
    jobs: int | None = None,
    backend: str | None = None,
    scheduler: str | None = None,
    shard: str | tuple[int, int] | None = None,
    overwrite: bool = False,
    progress: Callable[[float], Any] | None = None,
) -> Results:
    """Run a study (a `Study`, a TOML path or a bundled name), computing only what `out` lacks.

    `out` is by default results/<study's name>. `reps`, `seed`, `precision` and `summary_only`
    replace the study's keys. Work runs on `jobs` "threads" or "processes" (the `backend`), by
    default a thread for each core, or on the Dask cluster of a `scheduler`. `shard="I/K"` does one
    share of it. `progress` is called with the share that is done.
    """
    from mcsim.study.pieces import Shard
    from mcsim.study.running.runner import run_study
    from mcsim.study.spec.study import as_study

    resolved = as_study(study, reps=reps, seed=seed, precision=precision, summary_only=summary_only)
    path = Path("results", resolved._name) if out is None else Path(out).expanduser()
    run_study(
        resolved,
        path,
        jobs=jobs,
        backend=backend,
        scheduler=scheduler,
        shard=Shard() if shard is None else Shard.parse(shard),
        overwrite=overwrite,
        progress=progress,
    )
    return Results(path)
