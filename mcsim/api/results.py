"""The results of a study, as a user reads, measures and shows them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mcsim._checks import InputError, choose, plain
from mcsim.report.conditions import selection_by
from mcsim.report.data import ReportData
from mcsim.report.dimensions import Dimensions
from mcsim.report.findings.claims import Claim, claims_of
from mcsim.report.findings.sentences import finding
from mcsim.report.measured import (
    MeasureOptions,
    as_arrow,
    measured_estimates,
    measured_output,
    output_chosen,
)
from mcsim.report.overview import overview
from mcsim.report.tables import formats
from mcsim.report.tables.contents import (
    Measures,
    measure_names,
    measure_table,
    pairs_table,
    parameters_shown,
    statistic_table,
)
from mcsim.report.tables.latex import to_latex
from mcsim.report.tables.layout import TableOptions
from mcsim.study.factors import factors_of
from mcsim.study.results.stored import StoredResults
from mcsim.study.storage.folder import REPORT

if TYPE_CHECKING:
    import numpy as np
    import pyarrow as pa
    from numpy.typing import NDArray

    from mcsim.report.dimensions import Level
    from mcsim.study.results.measuring import MeasureOrFunction
    from mcsim.study.spec.study import Study

_FORMATS: dict[str, Callable[[formats.ReportTable], str]] = {
    "text": formats.to_text,
    "markdown": formats.to_markdown,
    "latex": to_latex,
    "csv": formats.to_csv,
    "html": formats.to_html,
}
_MOST_DIGITS = 15


class Results(StoredResults):
    """The results of a study, from `run` or `load`. They print as the main table and the finding.

    Attributes
    ----------
    summary, comparisons, costs, estimates : pyarrow.Table
        These hold, in turn, the measures, the paired differences, the time that a fit takes, and
        the estimates of every replication.
    statistics, outputs : pyarrow.Table
        The summary of each statistic's outputs, and their values in every replication.
    factors : dict
        The sorted levels of n, and of each key that takes several values in the study.
    finding : list of str
        A few sentences that say what the study shows.
    claims : list of Claim
        What the finding says, as plain data.
    finished : bool
        Whether every replication is done.
    study, versions : dict
        The study with its defaults filled in, and the versions of the libraries that ran it.
    path : Path
        The results folder.

    See Also
    --------
    run, load : The functions that return results.
    mcsim.plots : Plots of results.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=200, models={"ma": [0.6]}, estimators=["ml", "iterative"])
    >>> results = mcsim.run(study, "two-methods")
    >>> results.finding[0]
    'ml has the lowest mean absolute error, ...% below that of iterative.'
    >>> results.summary["estimator"].to_pylist()
    ['ml', 'ml', 'iterative', 'iterative']
    """

    @cached_property
    def _report_data(self) -> ReportData:
        return ReportData(self)

    def __getstate__(self) -> dict[str, Any]:
        """Results can be pickled, as when a worker returns them. The marks are worked out again."""
        return {name: value for name, value in vars(self).items() if name != "_report_data"}

    @property
    def factors(self) -> dict[str, list[Level]]:
        """The sorted levels of each factor, by the name of its column in the tables."""
        return {name: factor.levels for name, factor in factors_of(self._design).items()}

    def select(self, where: Mapping[str, object] | None = None, **levels: object) -> Results:
        """Take a part of the study, as if only that part had been run.

        Its tables, marks, finding, plots and report are about the selection alone. Nothing is
        simulated, and nothing is written to the folder.

        Parameters
        ----------
        where : dict, optional
            What to keep, by the name of any factor, such as "n" or "ma1", or by "model", "errors",
            "estimator", "statistic" or "parameter". Each takes a level, a list of levels, or a
            range such as ``{"from": 0, "to": 0.9}``. A range includes its ends, and may leave one
            out. Estimators are put in the order given.
        **levels
            The same conditions, as keywords.

        Returns
        -------
        Results
            The results of the smaller study.

        Notes
        -----
        An estimator that suits none of the selected models is dropped. So are the estimators and
        models that have no estimate of any selected parameter. A selection differs from a fresh run
        of the smaller study in these ways.

        - With a `precision`, each cell keeps all its replications, though fewer estimators might
          have needed fewer.
        - The `shortfall` of the statistic `loglik` is measured from the best of all the estimators.
          If you drop one of them, that output is left out, with a warning.
        - Two forecasts that the whole study did not rank together have no paired comparison.
        - If only a folder's tables were kept, dropping an estimator leaves `mae_tie` null for
          forecasts.

        See Also
        --------
        table : Its `where` shows a part of the study with the marks of the whole.

        Examples
        --------
        >>> import mcsim
        >>> study = mcsim.Study(n=[30, 60, 90], models={"ma": [0.5]}, estimators=["ml", "nls"])
        >>> results = mcsim.run(study, "three-sizes", reps=50)
        >>> part = results.select(n={"from": 60}, estimator=["nls", "ml"])
        >>> part.factors["n"], part.costs["estimator"].to_pylist()
        ([60, 90], ['nls', 'ml', 'nls', 'ml'])
        """
        if where is not None and not isinstance(where, Mapping):
            raise InputError(f'select takes keywords or a mapping, as {{"n": 50}}; not {where!r}')
        if twice := sorted(levels.keys() & (where or {})):
            raise InputError(f"{twice[0]} is given both in the mapping and as a keyword")
        conditions = {**(where or {}), **levels}
        selection = selection_by(conditions, Dimensions(self._design), self._selection)
        for caution in selection.cautions_after(self._selection):
            warnings.warn(caution, stacklevel=2)
        return self._selected(selection)

    def measure(
        self,
        measure: MeasureOrFunction | None = None,
        *,
        parameter: str | None = None,
        relative_to: str | None = None,
        over: str | Sequence[str] | None = None,
        statistic: str | None = None,
        output: str | None = None,
    ) -> pa.Table:
        """The values of a measure, with their Monte Carlo standard errors.

        The errors allow for the series that estimators share, and for the shocks that cells share.

        Parameters
        ----------
        measure : str or function, optional
            A built-in measure, such as "rmse", with the same default as in `table`. Or a function
            that takes any of `estimate`, `truth`, `se`, `lower` and `upper`, and returns a number
            for each fit. The value is then its mean over the fits that did not fail. For a
            statistic, the function takes the output as `value`, or any outputs by their names.
        parameter : str, optional
            The parameter, such as "ma1". By default every parameter has its rows.
        relative_to : str, optional
            An estimator. Each value is divided by that estimator's, on the series that both fitted.
        over : str or list of str, optional
            What to average over: any factors, such as "ma1" or "n", or "model" or "errors". Each
            cell has the same weight. With `relative_to`, the result is a ratio of averages.
        statistic, output : str, optional
            To measure a statistic, give its label, or a name that several share. `output` chooses
            one of its outputs.

        Returns
        -------
        pyarrow.Table
            The columns are `model`, `errors`, `n`, the factors, `estimator`, `parameter`, `value`
            and `se`. A statistic has `statistic` and `output` too. Whatever is averaged over is
            null. So is an average that lacks the measure in any one of its cells.

        Notes
        -----
        An estimator or a distribution that lacks a factor of `over` is not averaged over it.

        Any NaN that a function returns is left out, with a warning. `lower` and `upper` are the
        ends of Wald's interval, unless the estimator has another. The value is null for an
        estimator that lacks something that the function takes.

        The replications are read a few at a time, so the folder may be larger than memory. A
        summary-only run has none, so it refuses a function. Its ratios of MAE, MAPE, MSE and RMSE
        come from the paired differences that it stores. Its other ratios and its averages have
        conservative errors, and so do those of a median or another quantile in any run. If fits
        failed, and the series that both estimators fitted cannot be recovered, such a ratio
        measures each estimator on its own series, with a warning.

        See Also
        --------
        table : The same numbers, laid out for reading.
        select : Part of a study, such as the cells to average over.

        Examples
        --------
        >>> import mcsim
        >>> models = {"ma": [[0.2, 0.5, 0.8]]}
        >>> study = mcsim.Study(n=50, models=models, estimators=["ml", "nls"], reps=50)
        >>> results = mcsim.run(study, "measured")
        >>> ratios = results.measure("mse", parameter="ma1", relative_to="ml", over="ma1")
        >>> ratios["estimator"].to_pylist(), ratios["value"][0].as_py()
        (['ml', 'nls'], 1.0)
        >>> def far(estimate, truth):
        ...     return abs(estimate - truth) > 0.2
        >>> results.measure(far, parameter="ma1").num_rows
        6
        """
        data, options = self._report_data, MeasureOptions(None, relative_to, over)
        if chosen := output_chosen(data, measure, parameter, statistic, output):
            measured = measured_output(data, *chosen, measure or "mean", options)
        else:
            names = data.parameters if parameter is None else parameters_shown(data, parameter)
            measured = measured_estimates(data, measure or "mape", names, options)
        if measured.caution:
            warnings.warn(measured.caution, stacklevel=2)
        return as_arrow(measured)

    def table(
        self,
        measure: Measures | None = None,
        format: str = "text",
        *,
        parameter: str | None = None,
        relative_to: str | None = None,
        over: str | Sequence[str] | None = None,
        rows: str | Sequence[str] | None = None,
        columns: str | Sequence[str] | None = None,
        where: Mapping[str, object] | None = None,
        digits: int | None = None,
        statistic: str | None = None,
        output: str | None = None,
        caption: str | None = None,
        label: str | None = None,
        labels: Mapping[str, str] | None = None,
        se: bool = True,
        marks: bool = True,
        notes: bool = True,
    ) -> formats.TableText | str:
        """The table of one measure, or of several side by side. A notebook shows it as a table.

        Parameters
        ----------
        measure : str, function or list, optional
            The measure to show, such as "mape" (the default), "rmse" or "coverage", or a list such
            as ``["bias", "sd", "rmse"]``. ``mcsim list`` shows them all. For a statistic it is
            "mean", "sd" or a quantile such as "q05". A function is taken as by `measure`.
        format : {"text", "markdown", "latex", "csv", "html"}
        parameter : str, optional
            The parameter, such as "ma1" or "sigma2". By default every coefficient is shown.
        relative_to, over : optional
            An estimator to divide by, and the factors to average over, as for `measure`. An average
            is over the levels that `where` keeps. Neither ratios nor averages are ranked.
        rows, columns : str or list of str, optional
            What runs down the rows and across the columns: any factors, such as "ar1" or "n", or
            "model", "errors", "estimator", "parameter" and "measure". Anything that is in neither
            gets a separate table for each of its levels. If neither is given, the layout follows
            the design, and a long sweep is shown at evenly spaced levels in every format but CSV.
        where : dict, optional
            The levels to keep, such as ``{"n": 50, "estimator": ["ml", "nls"]}``. It takes what
            `select` takes, but the marks remain those of the whole study.
        digits : int, optional
            The number of decimals. By default each column has as many as its standard errors
            justify.
        statistic, output : str, optional
            To show a statistic, give its label, or a name that several share. `output` chooses one
            of its outputs.
        caption, label : str, optional
            The caption and label of a LaTeX table. By default they are made from the study's title.
        labels : dict, optional
            Other names for estimators, distributions, models, factors, parameters and measures,
            such as ``{"ml": "MLE"}``. In LaTeX they are your own markup, and are not escaped. The
            other arguments still take the stored names.
        se : bool
            Whether to show the Monte Carlo standard errors. The rounding is the same either way.
        marks : bool
            Whether to show the marks, such as * for the best, and remarks such as "3% failed".
        notes : bool
            Whether to show the notes. Without them, a LaTeX table suits a paper with two columns,
            and spans both if it is too wide for one. An unfinished run is still said to be so.

        Returns
        -------
        TableText or str
            The table. LaTeX and CSV are plain strings, and the other formats are `TableText`.

        See Also
        --------
        paired_table : The differences between each two estimators.
        summary : Every measure, unrounded, as an Arrow table.

        Examples
        --------
        >>> import mcsim
        >>> study = mcsim.Study(n=30, models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
        >>> results = mcsim.run(study, "tables")
        >>> text = results.table("rmse", "latex", where={"estimator": "ml"})
        >>> print(text.splitlines()[0])
        % Needs \\usepackage{booktabs}.
        >>> usual = ["bias", "sd", "rmse"]
        >>> text = results.table(usual, "csv", labels={"ml": "MLE"}, se=False, marks=False)
        >>> print(text)
        errors,parameter,model,n,estimator,bias,sd,rmse
        normal,ma1,ma1=0.5,30,MLE,...
        """
        data, given = self._report_data, plain(measure)
        if given == []:
            raise InputError("the list of measures is empty")
        functions = [*filter(callable, given if isinstance(given, list) else [given])]
        options = TableOptions(rows, columns, where, digits, relative_to=relative_to, over=over)
        options = options._replace(se=se, marks=marks, notes=notes)
        options = _checked(data, options, format, labels, measure_names(functions))
        if chosen := output_chosen(data, next(iter(functions), None), parameter, statistic, output):
            table = statistic_table(data, *chosen, given, options)
        else:
            table = measure_table(data, given or "mape", parameter, options)
        return _formatted(table, format, caption, label)

    def paired_table(
        self,
        format: str = "text",
        *,
        parameter: str | None = None,
        statistic: str | None = None,
        where: Mapping[str, object] | None = None,
        digits: int | None = None,
        caption: str | None = None,
        label: str | None = None,
        labels: Mapping[str, str] | None = None,
        se: bool = True,
        marks: bool = True,
        notes: bool = True,
    ) -> formats.TableText | str:
        """Compare each pair of estimators by their errors and the replications won and lost.

        Parameters
        ----------
        format, parameter, where, digits, caption, label, labels, se, marks, notes
            As for `table`.
        statistic : str, optional
            The label of a forecast, to compare squared forecast errors instead of estimates.

        Returns
        -------
        TableText or str
            The table, as for `table`.

        See Also
        --------
        comparisons : The same numbers, unrounded, as an Arrow table.

        Examples
        --------
        >>> import mcsim
        >>> study = mcsim.Study(n=30, models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
        >>> "MAE difference" in mcsim.run(study, "pairs").paired_table("markdown")
        True
        """
        data = self._report_data
        options = TableOptions(where=where, digits=digits, se=se, marks=marks, notes=notes)
        table = pairs_table(data, parameter, statistic, _checked(data, options, format, labels))
        return _formatted(table, format, caption, label)

    @property
    def finding(self) -> list[str]:
        """A few sentences that say which estimator wins where, and what each statistic showed.

        The coverage of intervals comes first, if some estimator has an `interval` other than "wald"
        or the study has regressors. Then the measures take turns, with main results before details.
        If there are too many estimators or statistics for a sentence each, they are taken from the
        ends and the middle of the study's list.

        A closing remark calls the Monte Carlo error large if there are under 100 replications, or
        if a standard error is over a fifth of the largest figure in its range. For a ratio that
        figure is the excess over 1, and for a coverage it is the share of misses.
        """
        return finding(self._report_data)

    def describe(self, format: str = "text", *, labels: Mapping[str, str] | None = None) -> str:
        r"""Write the methods paragraph of a paper about this study.

        It follows Morris, White and Crowther (2019). It gives the models and errors, how the mean
        was treated, the estimators with their options and sources, the measures, the failures, the
        replications, the seed, which cells share their shocks, and the versions of the software.

        Parameters
        ----------
        format : {"text", "markdown", "latex"}
            The LaTeX needs no package.
        labels : dict, optional
            Other names for estimators, distributions, models and factors, such as
            ``{"ml": "MLE"}``. In LaTeX they are your own markup, and are not escaped.

        Returns
        -------
        str
            One paragraph. It cites works by author and year, as the manual's references do.

        See Also
        --------
        finding : What the study shows.
        study : The whole design, as plain data.

        Examples
        --------
        >>> import mcsim
        >>> results = mcsim.run(mcsim.Study(n=30, models={"ma": [[0.3, 0.6]]}, reps=50))
        >>> print(results.describe("latex"))
        Series were simulated from 2 models: an MA(1) with $\theta_1 = 0.3$ and 0.6. ...
        """
        from mcsim.report.description.paragraph import describe

        return describe(self._report_data, format, labels)

    def series(
        self,
        *,
        replication: int,
        model: str | None = None,
        errors: str | None = None,
        n: int | None = None,
        study: Study | str | Path | None = None,
    ) -> NDArray[np.float64]:
        """Simulate the series of one replication again, exactly as it was in the run.

        Parameters
        ----------
        replication : int
            The replication's number, counted from 0 as in `estimates`.
        model, errors, n : optional
            The labels of the cell, as they are stored or shown. You can leave out any of the three
            that has only one level in the study.
        study : Study, str or Path, optional
            The study that made the results. It is needed if the process or the distribution is your
            own, since loading results never runs your code. It is refused if that code has been
            edited. A change to a file that the code reads is not noticed, and would give a
            different series.

        Returns
        -------
        numpy.ndarray
            The n values of the series.

        Examples
        --------
        >>> import mcsim
        >>> study = mcsim.Study(n=30, models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
        >>> mcsim.run(study, "replayed").series(replication=7).shape
        (30,)
        """
        from mcsim.report.labels import level_texts, rounded_labels
        from mcsim.study.running.replay import series_of

        texts = [
            (factor, level_texts(factor.levels)) for factor in factors_of(self._design).values()
        ]

        def chosen(label: str | None, entries: Sequence[Any], owner: str) -> str:
            stored = [entry.label for entry in entries]
            if label is None and len(stored) > 1:
                raise InputError(
                    f"give {owner}, since the study has several, such as {stored[0]!r}"
                )
            shown = rounded_labels(stored, [each for each in texts if each[0].owner == owner])
            labels = dict(zip(shown, stored, strict=True)) | dict(zip(stored, stored, strict=True))
            return stored[0] if label is None else labels[choose(label, labels, owner)]

        model = chosen(model, self._design.models, "model")
        errors = chosen(errors, self._design.errors, "errors")
        return series_of(self._manifest, model, errors, n, replication, study)

    @property
    def claims(self) -> list[Claim]:
        """The finding as data: each claim's estimators, measure, region and size.

        Notes
        -----
        Each kind of claim says what holds in every cell of the region. The quantity whose range is
        given by `low` and `high` follows in parentheses.

        - "lowest": `who` is at least 1% ahead of every other ranked estimator (its lead over the
          next best).
        - "near": `who` is shown to be within 5% of the lowest error (its excess over the lowest).
        - "behind": `who` is at least 5% behind `versus`, which is the best on average (the ratio of
          their errors).
        - "equal": the estimators in `who` have errors within 1% of each other (the gap between
          them).
        - "shrinks": the leader is biased towards zero by more than a rival is, by 5% of the true
          value (its bias, as a share of the true value).
        - "error": no two estimators can be compared, so the error is simply stated (the error).
        - "undecided": `who` is the best in most cells, but was not shown to lead in any simple
          region.
        - "unidentified", "unranked", "no mean" and "fails": some results are left out, for the
          `reason` given. The region is empty if no simple one holds exactly those results.
        - "oversized" and "undersized": the null hypothesis holds, and the rejection rate at 5% is
          significantly wrong and is over 6% or under 4% (the rate).
        - "size": the null hypothesis holds, in the cells that those two kinds do not cover. The
          size may still be wrong (the rate).
        - "power": the null hypothesis is false (the rate).
        - "rejections": it is not known whether the null hypothesis holds (the rate).
        - "coverage": `who` has intervals at the study's `level` (their coverage).
        - "undercovers": the coverage is significantly below that level (the coverage).
        - "no interval": in at least one cell, 1% or more of the fits have no interval, or fail, and
          `measure` says which (that share, over all cells).
        - "rate" and "mean": a statistic has this output (its mean).
        """
        return claims_of(self._report_data)

    def report(self, out: str | Path | None = None) -> Path:
        """Write the HTML report, and return its path.

        Parameters
        ----------
        out : str or Path, optional
            The file to write. By default it is report.html in the results folder. That is the
            report of the whole study, so a selection needs a file of its own.

        Returns
        -------
        Path
            The file that was written. It holds the finding, the tables and the plots.

        See Also
        --------
        mcsim.plots : Each of the plots, as a Matplotlib figure.
        """
        from mcsim.report.page import write_report

        path = self.path / REPORT if out is None else Path(out).expanduser()
        if path.parent.resolve() == self.path.resolve():
            self._require_unchanged()
            if self._whole_study and path.name.lower() == REPORT:
                raise InputError(
                    f"{path} is for the report of the whole study. Give a selection's report a "
                    'file of its own, as in report("selection.html").'
                )
        write_report(self._report_data, path)
        return path

    def _overview(self, format: str) -> str:
        tables = overview(self._report_data, self.finding)
        return "\n".join(_formatted(table, format).lstrip("\n") for table in tables)

    def __repr__(self) -> str:
        return self._overview("text")

    def _repr_html_(self) -> str:
        return self._overview("html")


def _checked(
    data: ReportData,
    options: TableOptions,
    format: str,
    labels: Mapping[str, str] | None,
    functions: Sequence[str] = (),
) -> TableOptions:
    """Check a user's options for a table, and add those that follow from its format."""
    digits, format = options.digits, choose(format, _FORMATS, "format")
    if digits is not None and (isinstance(digits, bool) or digits not in range(_MOST_DIGITS + 1)):
        raise InputError(f"digits must be a whole number from 0 to {_MOST_DIGITS}, not {digits!r}")
    switches = {name: plain(getattr(options, name)) for name in ("se", "marks", "notes")}
    for name, value in switches.items():
        if not isinstance(value, bool):
            raise InputError(f"{name} must be True or False, not {value!r}")
    return options._replace(
        digits=None if digits is None else int(digits),
        as_stored=format == "csv",
        names=data.display_names(labels, functions, is_markup=format == "latex"),
        **switches,
    )


def _formatted(
    table: formats.ReportTable, format: str, caption: str | None = None, label: str | None = None
) -> str:
    format = choose(format, _FORMATS, "format")
    if format == "latex":
        return to_latex(table, caption, label)
    if caption or label:
        raise InputError("a caption or a label can be given only with the format latex")
    if format == "csv":
        return formats.to_csv(table)
    text = formats.TableText(_FORMATS[format](table))
    text._table = table
    return text
