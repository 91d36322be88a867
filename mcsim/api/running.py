"""Running a study, and loading the results of an earlier run."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mcsim._progress import reporting
from mcsim.api.results import Results
from mcsim.report.notes import progress_note

if TYPE_CHECKING:
    from mcsim.study.spec.study import Study


def load(path: str | Path) -> Results:
    """Open a results folder. It warns if the run is unfinished.

    Parameters
    ----------
    path : str or Path
        The folder that `run` wrote.

    Returns
    -------
    Results
        The results as they stand. Nothing is simulated, and none of your code is run.

    See Also
    --------
    run : Run a study, or finish one.

    Examples
    --------
    >>> import mcsim
    >>> _ = mcsim.run("ma1-comparison", "stored", reps=50)
    >>> mcsim.load("stored").study["reps"]
    50
    """
    results = Results(path)
    if not results.finished:
        warnings.warn(progress_note(results._report_data), stacklevel=2)
    return results


def run(
    study: Study | str | Path,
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
    redo: str | Sequence[str] | None = None,
    reuse: bool | str | Path | Sequence[str | Path] = False,
    progress: Callable[[float], object] | None = None,
) -> Results:
    """Run a study, computing only the results that its folder does not have yet.

    Parameters
    ----------
    study : Study, str or Path
        A study, a TOML file, or the name of a bundled study.
    out : str or Path, optional
        The results folder; by default results/<the study's name>.
    reps, seed, precision, summary_only : optional
        These override the study's keys of the same names.
    jobs : int, optional
        The number of workers on this machine. -1 means one for each core, and -2 means one fewer.
        The default is one for each core, unless ``joblib.parallel_config`` sets another.
    backend : str, optional
        "threads", "processes", or the name of any joblib backend. The default is threads, or
        processes for a long run of built-in methods, unless ``joblib.parallel_config`` sets
        another.
    scheduler : str, optional
        The address of a Dask cluster to run on instead.
    shard : str or (int, int), optional
        "I/K" does only the Ith of K shares of the work, with I counted from 1.
    overwrite : bool
        Replace the results that the folder holds.
    redo : str or list of str, optional
        The labels of estimators or statistics to compute again, with whatever depends on them. All
        other results are kept. You can also give the label of a model or a distribution.
    reuse : bool, or results folders
        Use every result that was computed before for the same definition, whatever its label, even
        if the study has changed in other ways. True looks in `out`, and a list of folders also in
        those, which are only read. What `out` holds and the study no longer has is set aside there.
    progress : function, optional
        A function that is called with the fraction of the work that is done. Without one, a long
        run shows its progress in a terminal or a notebook.

    Returns
    -------
    Results
        The study's tables, finding and report. Print it to see the main ones.

    See Also
    --------
    Study : Describe a study.
    load : Open the results of an earlier run.
    dry_run : Estimate a study's time, disk space and memory without running it.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 100], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=200)
    >>> mcsim.run(study, "first").estimates.num_rows
    800
    """
    from mcsim.study.pieces import Shard
    from mcsim.study.run import run_study
    from mcsim.study.spec.study import as_study

    resolved = as_study(study, reps=reps, seed=seed, precision=precision, summary_only=summary_only)
    path = Path("results", resolved._name) if out is None else Path(out).expanduser()
    with reporting(f"Running {resolved._name}", progress) as report:
        store = run_study(
            resolved,
            path,
            jobs=jobs,
            backend=backend,
            scheduler=scheduler,
            shard=Shard() if shard is None else Shard.parse(shard),
            overwrite=overwrite,
            redo=redo,
            reuse=reuse,
            progress=report,
        )
    if store.tables:
        return Results._just_written(path, store.manifest, store.design, store.tables)
    return Results(path)
