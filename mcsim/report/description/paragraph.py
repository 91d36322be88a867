"""The methods paragraph as a whole, and its sentences on the measures and the simulation."""

import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mcsim._checks import choose
from mcsim._text import joined, printable
from mcsim.report.data import ReportData
from mcsim.report.description import sources
from mcsim.report.description.mechanisms import Mechanisms
from mcsim.report.description.methods import Methods
from mcsim.report.description.phrases import (
    ParagraphPart,
    counted,
    few,
    grouped,
    joined_clauses,
    with_source,
)
from mcsim.report.description.sources import Citation
from mcsim.report.labels import escaped
from mcsim.report.notes import standard_error_source
from mcsim.report.tables.formats import _as_markdown
from mcsim.report.tables.latex import _escape
from mcsim.study.entries import WALD, EstimatorEntry
from mcsim.study.measures.registry import REJECTIONS

_ESCAPES: dict[str, Callable[[str], str]] = {
    "text": printable,
    "markdown": _as_markdown,
    "latex": _escape,
}
_MEASURES = {
    "bias": "the bias",
    "sd": "the empirical standard deviation",
    "rmse": "the root mean square error",
    "mae": "the mean absolute error",
    "mape": "the mean absolute percentage error",
}
_LIBRARIES = {"python": "Python", "numpy": "NumPy", "scipy": "SciPy", "numba": "Numba"}


class Performance(ParagraphPart):
    def sentences(self) -> Iterator[str]:
        yield from self.measures()
        yield from self.failures()

    def measures(self) -> Iterator[str]:
        data, design = self.data, self.design
        found = []
        if data.estimated:
            found += [words for name, words in _MEASURES.items() if data.measured(name).any()]
            if not data.measured("bias").any():
                found.insert(0, "the mean of the estimates")
            if lags := design.criterion_lags:
                found.append(f"the criterion of Tovstik (2023) over {lags} lags")
        has_coverage = bool(data.estimated) and data.measured("coverage").any()
        if has_coverage:
            found.append(f"the coverage and width of nominal {100 * design.level:g}% intervals")
        for group in data.groups:
            if "pvalue" in group.outputs:
                levels = joined([f"{level:.0%}" for level in sorted(REJECTIONS.values())])
                found.append(f"the rates of rejection at the {levels} levels")
            elif group.main_output == "correct" and group.entries[0].has_known_outputs:
                found.append("the rate at which the true order was chosen")
            elif group.entries[0].is_forecast:
                found.append("the mean squared forecast error")
            else:
                found.append("the mean, standard deviation and quantiles of each statistic")
        if found:
            *first, last = dict.fromkeys(found)
            listed = ", ".join([*first, f"and {last}"]) if first else last
            yield (
                f"Performance was measured by {listed}, with Monte Carlo standard errors (Morris, "
                "White and Crowther 2019)."
            )
        if has_coverage:
            yield from self.intervals()
        if design.summary_only:
            yield "Only summaries were kept, so quantiles are approximate, to within 0.8%."

    def intervals(self) -> Iterator[str]:
        covered = np.ravel(self.data.measured("coverage").any(axis=(0, 1)))
        entries = [e for e, has in zip(self.design.estimators, covered, strict=True) if has]

        def kind(entry: EstimatorEntry) -> str:
            if entry.interval != WALD:
                other = Citation(f"{printable(entry.interval)} intervals")
                resamples = f" with {entry.resamples:,} resamples" if entry.resamples else ""
                return with_source(sources.INTERVALS.get(entry.interval, other)) + resamples
            if self.data.has_ends(entry.label):
                return "the function's own intervals"
            source = standard_error_source(entry, self.design.information)
            is_formula = source in ("the sandwich", "the regression")
            return f"Wald intervals with standard errors from {source}{' formula' * is_formula}"

        kinds = grouped(entries, kind)
        is_common = [*kinds.values()] == [self.design.estimators]
        clauses = [way if is_common else f"{way} for {self.who(who)}" for way, who in kinds.items()]
        yield f"The study used {joined_clauses(clauses)}."
        yield "A fit that gave no interval counted as a miss."

    def failures(self) -> Iterator[str]:
        data = self.data

        def total(name: str) -> Any:
            return np.where(data.fits, np.nan_to_num(data.arrays[name]), 0).sum(axis=(0, 1))

        if data.estimated:
            fits, failed = total("reps").sum(), total("failed")
            if failed.any():
                pairs = zip(data.estimators, failed, strict=True)
                counts = few(
                    [f"{count:,.0f} for {self.name(each)}" for each, count in pairs if count]
                )
                which = f" ({joined(counts)})" if len(failed) > 1 else ""
                yield (
                    f"Of the {counted(fits, 'fit')}, {failed.sum():,.0f} failed{which}. Failures "
                    "were left out of the measures."
                )
            else:
                yield f"None of the {counted(fits, 'fit')} failed."
            if missing := data.arrays.missing[data.arrays.present].sum():
                yield f"The measures also leave out {counted(missing, 'missing estimate')}."
            kept = {"boundary": "on the boundary", "max_iter": "at the iteration limit"}
            if ends := [f"{w} ({total(k).sum():,.0f})" for k, w in kept.items() if total(k).any()]:
                yield f"Fits that ended {joined(ends, 'or')} were kept."
        for group in data.groups:
            arrays = data.outputs(group.main_output)
            failed, reps = (
                arrays[x][data.of_group(group, arrays)].sum() for x in ("failed", "reps")
            )
            if failed:
                name = f"The statistic {self.name(group.name)}"
                yield f"{name} failed in {failed:,.0f} of {reps:,.0f} cases, which were left out."


class Simulation(ParagraphPart):
    def sentences(self) -> Iterator[str]:
        yield from self.replications()
        yield from self.sharing()
        yield from self.versions()

    def replications(self) -> Iterator[str]:
        design, done = self.design, self.data.completed_reps
        least, most = (done.min(), done.max()) if len(done) else (0, 0)
        span = f"{least:,.0f} to " * bool(least < most) + counted(most, "replication")
        each = "Each cell" if design.cell_count > 1 else "The study"
        if self.data.results.finished:
            yield f"{each} had {span}."
        else:
            planned = "at most " * bool(design.precision) + counted(design.reps, "replication")
            yield (
                f"The run is unfinished: {planned} were planned for each cell, and it holds "
                f"{done.sum():,.0f} of {'at most ' * bool(design.precision)}{design.fits:,} fits."
            )
        if design.precision:
            yield (
                "A cell stopped once the Monte Carlo error of every coefficient's mean absolute "
                f"error was below {100 * design.precision:g}% of its value, for every estimator "
                f"that was run, or else at {counted(design.reps, 'replication')}."
            )
        yield f"The random numbers came from the PCG64 generator, with seed {design.seed}."

    def sharing(self) -> Iterator[str]:
        design = self.design
        if len(design.procedures()) > 1:
            methods = "methods" if design.statistics else "estimators"
            yield f"Within a cell, all {methods} were applied to the same series."
        if len(design.models) > 1:
            has_own = any(model.call for model in design.models)
            shared = "were given the same random stream" if has_own else "shared the same shocks"
            yield (
                f"For a given error distribution and length, all models {shared}, so their results "
                f"{'may be' if has_own else 'are'} correlated."
            )
        # A stream is seeded by a distribution's name and options, and not by its label or scaling.
        streams = grouped(design.errors, lambda e: json.dumps([e.name, e.options], sort_keys=True))
        apart = ["distributions"] * (len(streams) > 1) + ["lengths"] * (len(design.n) > 1)
        if apart:
            yield f"Different {joined(apart)} had independent random streams."
        if twins := [each for each in streams.values() if len(each) > 1]:
            names = few([joined([self.name(entry.label) for entry in each]) for each in twins])
            yield f"The same draws were used, however, for {'; and for '.join(names)}."

    def versions(self) -> Iterator[str]:
        manifest = self.data.results._manifest
        versions = manifest.versions
        releases = [*map(manifest.release_of, self.design.procedures()), versions["mcsim"]]
        libraries = [
            f"{name} {versions[key]}" for key, name in _LIBRARIES.items() if key in versions
        ]
        software = f"mcsim {joined([*dict.fromkeys(releases)])}"
        yield f"The study was run with {software}{f' ({joined(libraries)})' if libraries else ''}."


def describe(
    data: ReportData, format: str = "text", labels: Mapping[str, str] | None = None
) -> str:
    """The methods paragraph, as one line of plain text, Markdown or LaTeX."""
    format = choose(format, _ESCAPES, "format")
    names = data.display_names(labels, is_markup=format == "latex")
    parts = Mechanisms, Methods, Performance, Simulation
    sentences = (each for part in parts for each in part(data, format, names).sentences())
    return escaped(" ".join(sentences), _ESCAPES[format])
