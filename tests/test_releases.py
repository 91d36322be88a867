"""Folders that earlier releases stored must open, resume and extend.

These tests use only the public interface and the stored files, so they hold for any design of the
engine. `data/format-1` is from release 1.0, `data/format-2` was made between that and 1.1, and each
`data/release-*` is from the release that it names.
"""

import json
import shutil
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from support import ROOT, snapshot

import mcsim

DATA = ROOT / "tests/data"
SUMMARIES = ("summary", "comparisons", "statistics")
ROWS = ("estimates", "outputs")
KEYS = ("model", "errors", "n", "statistic", "estimator", "versus", "parameter", "output")
# The steps that a fit takes belong to a release's search and to the processor's rounding.
STEPS = ("iterations", "iterations_se")
# The releases wrote these by another rule, which depended on the number of cells.
TIES = ("mae_tie", "mse_tie")
# Release 1.2 measured errors relative to a truth that is zero but for rounding.
OF_ALMOST_ZERO = ("truth", "mape", "mape_se", "median_ape", "median_ape_se", "model_ma1")
ADDED_N = 70
ADDED_ESTIMATOR = {"name": "nls", "presample": "zero", "label": "added now"}

# The study of format-1/rows and format-1/sums, which have no file of their own.
FIRST_STUDY = """
seed = 1
reps = 60
n = [20]
convention = "box-jenkins"
models = [{ ma = [0.5] }, { ar = [0.3], ma = [-0.4] }]
errors = [{ name = "t", df = 5 }]
estimators = ["nls", { name = "hannan-rissanen", mean = "sample" }]
"""


class Released(NamedTuple):
    """A folder as a release stored it, and the text of its study."""

    folder: Path
    study: str

    @property
    def manifest(self):
        return json.loads((self.folder / "_manifest.json").read_text(encoding="utf-8"))

    @property
    def summary_only(self):
        return self.manifest["study"]["summary_only"]

    @property
    def is_format_1(self):
        return self.manifest["format_version"] == 1

    @property
    def has_fewer_sums(self):
        return self.summary_only and self.manifest["format_version"] < 3

    @property
    def corrected(self):
        """The columns that loading corrects, as report/test_rounding_errors.py checks."""
        return OF_ALMOST_ZERO if self.folder.name.startswith("almost-zero") else ()

    def tables(self, names):
        """Those of the named tables that the folder holds, read without mcsim."""
        paths = {
            name: self.folder / (name if name in ROWS else f"{name}.parquet") for name in names
        }
        return {name: pq.read_table(path) for name, path in paths.items() if path.exists()}


def released(folder, study):
    return Released(folder, study.read_text(encoding="utf-8"))


FOLDERS = [
    Released(DATA / "format-1/rows", FIRST_STUDY),
    Released(DATA / "format-1/sums", FIRST_STUDY),
    released(DATA / "format-1/own-rows", DATA / "format-1/study.toml"),
    released(DATA / "format-1/own-sums", DATA / "format-1/study.toml"),
    released(DATA / "format-2/rows", DATA / "format-2/study.toml"),
    *(
        released(folder, study)
        for study in sorted(DATA.glob("release-*/*.toml"))
        for folder in sorted(study.parent.glob(f"{study.stem}-*"))
    ),
]
FINISHED = [each for each in FOLDERS if each.manifest["finished"]]
UNFINISHED = [each for each in FOLDERS if not each.manifest["finished"]]


def for_each(folders):
    names = [each.folder.relative_to(DATA).as_posix() for each in folders]
    return pytest.mark.parametrize("stored", folders, ids=names)


@pytest.fixture(autouse=True)
def copied(stored, in_a_scratch_folder):
    """Each test works on a copy named "out", so that no fault can alter the released folder."""
    shutil.copytree(stored.folder, "out")


@pytest.fixture
def resumable(stored):
    """Put the study beside the copy."""
    manifest = stored.manifest
    if "methods:" in stored.study:
        python = "{}.{}.".format(*sys.version_info)
        if not manifest["versions"]["python"].startswith(python):
            pytest.skip("Another minor version of Python counts as a change to a user's function.")
        shutil.copy(stored.folder.parent / "methods.py", "methods.py")
    Path("study.toml").write_text(stored.study, encoding="utf-8")


def run(stored, out, shard=None, **changes):
    title = stored.manifest["study"]["title"]
    study = mcsim.Study.load("study.toml", title=title, summary_only=stored.summary_only, **changes)
    return mcsim.run(study, out, shard=shard)


def fresh_run(stored, **changes):
    """A resumed folder keeps its kind of standard error, so a fresh one must be told of it."""
    return run(stored, "fresh", information=stored.manifest["study"]["information"], **changes)


def in_order(table):
    """The table sorted by its keys, with plain text in place of categories."""
    plain = [
        pa.field(field.name, pa.string()) if pa.types.is_dictionary(field.type) else field
        for field in table.schema
    ]
    keys = [key for key in (*KEYS, "replication") if key in table.column_names]
    return table.cast(pa.schema(plain)).sort_by([(key, "ascending") for key in keys])


def agree(ours, theirs, rtol, atol):
    """Null and NaN are told apart, since one means "not given" and the other "failed"."""
    if not pa.types.is_floating(theirs.type):
        return ours.to_pylist() == theirs.to_pylist()
    same_nulls = ours.is_null().equals(theirs.is_null())
    return same_nulls and np.allclose(
        ours.to_numpy(), theirs.to_numpy(), rtol, atol, equal_nan=True
    )


def assert_has_columns(table, expected, *, but=(), rtol=0.0, atol=0.0):
    """The table has each expected column with its values, and may have other columns."""
    assert table.num_rows == expected.num_rows
    table, expected = in_order(table), in_order(expected)
    names = [name for name in expected.column_names if name not in but]
    different = [name for name in names if not agree(table[name], expected[name], rtol, atol)]
    assert not different, f"These columns differ: {', '.join(different)}"


def assert_includes(now, then, path="study"):
    """Whatever was stored is still there, though a mapping may have gained keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_includes(now[key], value, f"{path}.{key}")
    elif isinstance(then, list):
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_includes(*pair, f"{path}[{index}]")
    else:
        assert now == then, path


def fully_paired(comparisons):
    """Sums cannot pair an estimator with those that were run before it was added."""
    late = ["added later", ADDED_ESTIMATOR["label"]]
    has_late = pc.field("estimator").isin(late) | pc.field("versus").isin(late)
    return comparisons.filter(~has_late | (pc.field("n") == ADDED_N))


def assert_same_to_rounding(stored, results, fresh):
    """The folder may come from another processor, where a search stops at a slightly different
    point. The tolerance allows for that, and is far below the effect of one changed series."""
    assert results.finished
    # A stored part that is not recognised is set aside and computed again, to the same numbers.
    assert not (results.path / "_damaged").exists()
    left_out = list(STEPS)
    if stored.is_format_1:
        # It has fewer standard errors, and its sums have no medians. The rules for those are
        # tested in study/test_storage.py.
        left_out += ["se_ar1", "se_ma1", "se_mean", "coverage", "coverage_se"]
        left_out += ["median_ape", "median_ape_se"] if stored.summary_only else []
    if stored.folder.name.startswith("boundary") or stored.folder.parent.name == "format-2":
        # Its stored fits at θ = −1 have no standard errors, and stay so until they are redone.
        left_out += ["se_ma1", "se_sma1", "se_mean", "coverage", "coverage_se"]
    if "coverage" in left_out or stored.has_fewer_sums:
        left_out += [
            n + end for n in ("model_se", "width", "no_interval_share") for end in ("", "_se")
        ]
    for name in [*SUMMARIES, *stored.tables(ROWS)]:
        ours, theirs = getattr(results, name), getattr(fresh, name)
        if name == "summary" and stored.has_fewer_sums:
            # These need sums that the releases did not keep, so they are null in the stored cells.
            later = [n + end for n in ("q025", "q975", "median_bias") for end in ("", "_se")]
            first = ours.filter(pc.field("estimator") == ours["estimator"][0])
            for column in (
                first.filter(pc.field("n") != ADDED_N).select([*later, "model_se"]).columns
            ):
                assert column.null_count == len(column)
            theirs = theirs.drop_columns(later)
        if name == "comparisons" and stored.summary_only:
            ours, theirs = fully_paired(ours), fully_paired(theirs)
        assert_has_columns(ours, theirs, but=left_out, rtol=1e-4, atol=1e-5)


@for_each(FINISHED)
def test_a_folder_gains_the_measures_that_its_data_allow(stored):
    results = mcsim.load("out")
    summary = results.summary.to_pandas()
    np.testing.assert_allclose(summary.mse, summary.rmse**2)
    if stored.has_fewer_sums or summary.empty:
        assert summary[["model_se", "q025"]].isna().all(axis=None)
        return
    if stored.summary_only:
        assert summary.q025.notna().all()
        return
    keys = ["model", "errors", "n", "estimator"]
    groups = results.estimates.to_pandas().groupby(keys)
    for row in summary.to_dict("records"):
        rows, name = groups.get_group(tuple(row[key] for key in keys)), row["parameter"]
        variances = rows.get(f"se_{name}", rows[name] * np.nan) ** 2
        expected = [np.sqrt(variances.mean()), *rows[name].quantile([0.025, 0.975])]
        np.testing.assert_allclose(
            [row["model_se"], row["q025"], row["q975"]], expected, 1e-9, 1e-12
        )


@for_each(FINISHED)
def test_a_folder_opens_whole(stored):
    before = snapshot("out")
    results = mcsim.load("out")
    assert results.finished
    for name, table in stored.tables([*SUMMARIES, "costs", *ROWS]).items():
        assert_has_columns(getattr(results, name), table, but=stored.corrected)
    assert_includes(results.study, stored.manifest["study"])
    assert results.versions == stored.manifest["versions"]
    assert snapshot("out") == before


# Release 1.1 corrected some of what 1.0 summarised, as "Format 1" in docs/format.md says.
@for_each([each for each in FINISHED if not each.is_format_1])
def test_the_stored_parts_give_the_stored_summaries_again(stored):
    Path("out/summary.parquet").unlink()
    with pytest.warns(UserWarning, match="computed again"):
        results = mcsim.load("out")
    for name, table in stored.tables([*SUMMARIES, "costs"]).items():
        left_out = (*TIES, *stored.corrected)
        assert_has_columns(getattr(results, name), table, but=left_out, rtol=1e-9, atol=1e-12)


@for_each(FINISHED)
def test_a_folder_prints_its_tables(stored, cli):
    def printed(*flags):
        code, out, err = cli("table", "out", *flags)
        assert code == 0, err
        return out

    study, results = stored.manifest["study"], mcsim.load("out")
    for estimator in study["estimators"]:
        assert estimator["label"] in printed("--measure", "mean", "--format", "markdown")
    for statistic in study.get("statistics", []):
        assert statistic["label"] in printed("--statistic", statistic["label"], "--format", "csv")
    summary = stored.tables(["summary"])["summary"]
    errors = summary.filter(~pc.field("parameter").isin(["mean", "sigma2"]))["rmse"].drop_null()
    in_full = printed("--measure", "rmse", "--format", "csv")
    assert errors
    assert all(repr(error) in in_full for error in errors.to_pylist())
    paired = printed("--paired", "--format", "markdown")
    for label in stored.tables(["comparisons"])["comparisons"]["versus"].to_pylist():
        assert label in paired
    assert " ".join(results.finding) in " ".join(repr(results).split())


@for_each(FINISHED)
def test_a_finished_folder_resumes_unchanged(stored, resumable):
    before = snapshot("out")
    assert run(stored, "out").finished
    assert snapshot("out") == before


@for_each(UNFINISHED)
def test_an_unfinished_folder_opens_and_is_finished_by_the_other_shard(stored, resumable):
    with pytest.warns(UserWarning, match="unfinished"):
        results = mcsim.load("out")
    assert not results.finished
    assert set(results.summary["reps"].to_pylist()) == {128}
    assert "holds 256 of 300 fits" in results.table()
    assert "This run is unfinished" in Path(results.report()).read_text(encoding="utf-8")
    for name, table in stored.tables(ROWS).items():
        assert_has_columns(getattr(results, name), table)

    run(stored, "out", shard="2/2")
    assert_same_to_rounding(stored, mcsim.load("out"), fresh_run(stored))


@for_each(FOLDERS)
def test_a_folder_extends_to_the_results_of_a_fresh_run(stored, resumable):
    keys = tomllib.loads(stored.study)
    larger = {
        "reps": keys["reps"] + 30,
        "n": [*stored.manifest["study"]["n"], ADDED_N],
        "estimators": [*keys["estimators"], ADDED_ESTIMATOR],
    }
    assert_same_to_rounding(stored, run(stored, "out", **larger), fresh_run(stored, **larger))
