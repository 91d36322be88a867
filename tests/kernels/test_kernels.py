"""The lanes language, its compiler and its cache."""

import ast
import itertools
import math
import shutil
from pathlib import Path

import naive
import numpy as np
import pytest
from numba.core.errors import TypingError
from scipy import stats

import mcsim
from mcsim.kernels.compiler import cache, kernel
from mcsim.kernels.lanes import Block, Blocks, Numbers, uniform
from mcsim.kernels.layout import empty_lanes, from_lanes, to_lanes
from mcsim.kernels.math.elementary import log, sine_and_cosine, tanh
from mcsim.kernels.summaries.sketches import sort_rows
from mcsim.models.polynomials import confine, to_coefficients, to_reflections


@kernel
def _functions(x: Blocks, out: Blocks) -> None:
    for g in range(len(x)):
        out[g][0], out[g][1] = log(x[g][0]), tanh(x[g][1])
        out[g][2], out[g][3] = sine_and_cosine(x[g][2])
        out[g][4], out[g][5] = uniform(x[g][2], 0), uniform(x[g][2], 1)


@kernel
def _allocating(x: Block) -> None:
    x[0] = np.ones(len(x)).sum()


@kernel
def _calling_numba(x: Block) -> None:
    x[0] = math.gamma(len(x))


@kernel
def _builtins(a: float, b: float, c: float, k: int, out: Numbers) -> None:
    out[0], out[1], out[2] = min(a, b), max(a, b, c), max((b, c))
    out[3], out[4] = min(k, a), max(int(a), -1)


def test_elementary_functions_match_numpy():
    grid = np.linspace(-1, 1, 20_001)
    x = np.column_stack([10 ** (300 * grid**3), 16 * grid, np.pi * grid])
    blocks = to_lanes(x)
    out = empty_lanes(len(blocks), 6)
    _functions(blocks, out)
    log, tanh, sine, cosine, first, second = from_lanes(out, len(x)).T
    np.testing.assert_allclose(log, np.log(x[:, 0]), rtol=1e-15, atol=1e-17)
    np.testing.assert_allclose(tanh, np.tanh(x[:, 1]), rtol=1e-14)
    np.testing.assert_allclose(sine, np.sin(x[:, 2]), atol=2e-15)
    np.testing.assert_allclose(cosine, np.cos(x[:, 2]), atol=2e-15)
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(len(x))
    with pytest.raises(TypeError, match="cannot take float32"):
        _functions(np.zeros(blocks.shape, np.float32), out)
    with pytest.raises(TypeError, match="cannot take"):
        _functions(blocks[::2], out)


def test_a_kernel_that_needs_numbas_runtime_is_not_stored():
    with pytest.raises(TypingError):
        _allocating.assembly()
    with pytest.raises(TypeError, match=r"may not call .*numba_gamma"):
        _calling_numba.assembly()


def test_extremes_and_whole_parts_are_as_in_python():
    for a, b, c in itertools.permutations([-2.5, 0.75, 3.0]):
        found = np.zeros(5)
        _builtins(a, b, c, 2, found)
        assert list(found) == [min(a, b), max(a, b, c), max((b, c)), min(2, a), max(int(a), -1)]


@pytest.mark.parametrize("count", [1, 15, 16, 17, 100])
def test_rows_survive_the_lanes(count):
    rows = np.random.default_rng(count).normal(size=(count, 7))
    np.testing.assert_array_equal(from_lanes(to_lanes(rows), count), rows)


def test_step_down_inverts_step_up():
    reflections = np.random.default_rng(0).uniform(-0.95, 0.95, (50, 7))
    expected = [np.r_[naive.polynomial(row[:3]), naive.polynomial(row[3:])] for row in reflections]
    np.testing.assert_allclose(to_coefficients(reflections, 3), expected, atol=1e-14)
    np.testing.assert_allclose(to_reflections(np.array(expected), 3, 1.0), reflections, atol=1e-11)


def test_roots_are_moved_as_numpy_finds_them():
    polynomials = np.random.default_rng(0).normal(size=(200, 6))
    flipped, changed, gains = confine(polynomials, flip=True)
    clipped = confine(polynomials)[0]
    assert changed.any()
    for c, mirror, gain, nearest in zip(polynomials, flipped, gains, clipped, strict=True):
        roots = np.roots(np.r_[1, c])
        np.testing.assert_allclose(
            gain * naive.acov([], mirror, 6), naive.acov([], c, 6), atol=1e-9
        )
        assert np.abs(np.roots(np.r_[1, mirror])).max() <= 1 + 1e-9
        np.testing.assert_allclose(
            nearest, np.poly(roots / np.maximum(abs(roots), 1)).real[1:], atol=1e-9
        )


def test_the_cache_notices_a_changed_callee_and_a_damaged_file(tmp_path, monkeypatch):
    sources = shutil.copytree(
        Path(cache._KERNELS), tmp_path / "kernels", ignore=shutil.ignore_patterns("__pycache__")
    )
    monkeypatch.setattr(cache, "_KERNELS", sources)
    monkeypatch.setattr(cache, "_read_source", cache._read_source.__wrapped__)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def fetch(code):
        return cache.cached("mcsim.kernels.ma1.iterations", "f", lambda: code)

    assert (fetch(b"first"), fetch(b"second")) == (b"first", b"first")
    (sources / "methods/moment_equations.py").write_text("# not imported")
    assert fetch(b"second") == b"first"
    (sources / "math/elementary.py").write_text("# imported")
    assert fetch(b"second") == b"second"
    for path in (tmp_path / "cache").rglob("*.kernel"):
        path.write_bytes(path.read_bytes()[:-1])
    assert fetch(b"third") == b"third"


def test_the_cache_key_covers_every_file_that_a_kernel_imports():
    package = Path(mcsim.__file__).parent
    for path in set(package.glob("kernels/**/*.py")) - set(package.glob("kernels/compiler/*.py")):
        module = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        covered = cache.sources_of(module)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not [each for each in node.names if each.name.startswith("mcsim")]
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("mcsim"):
                assert node.module.startswith("mcsim.kernels.")
                assert cache.sources_of(node.module).items() <= covered.items()


_UPGRADED = """
import pathlib, sys, numpy as np
sys.path.insert(0, "installed")
from mcsim.kernels import lanes
from mcsim.kernels.math import elementary
if {upgrade}:
    path = pathlib.Path(elementary.__file__)
    old, new = b"out[0] += chains[j]", b"out[0] += 2.0 * chains[j]"
    path.write_bytes(path.read_bytes().replace(old, new))
elementary.multiply_add(0, out := np.zeros((1, lanes.WIDTH)))
print(out[0, 0])
"""


def test_an_upgrade_under_a_running_process_leaves_no_old_code_under_the_new_key(python):
    shutil.copytree(
        Path(mcsim.__file__).parent, "installed/mcsim", ignore=shutil.ignore_patterns("__pycache__")
    )
    variables = {"NUMBA_CACHE_DIR": str(Path("cache").resolve()), "PYTHONDONTWRITEBYTECODE": "1"}
    old, new = (
        float(python(_UPGRADED.format(upgrade=each), **variables)) for each in (True, False)
    )
    assert new == 2 * old > 0


_FIT = """
import sys, mcsim
x = mcsim.ARMA(ma=[0.5]).simulate(60, 32, rng=0)
print(*mcsim.fit(x, (0, 0, 1), mean="zero").ma[:, 0], "numba" in sys.modules)
"""


def test_a_warm_process_does_not_import_numba(python):
    python(_FIT)
    assert python(_FIT).split()[-1] == "False"


def test_a_generic_processor_with_nowhere_to_write_gives_the_same(python, tmp_path):
    (tmp_path / "file").touch()
    output = python(
        _FIT, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache")
    )
    theirs = output.split()[:-1]
    x = mcsim.ARMA(ma=[0.5]).simulate(60, 32, rng=0)
    np.testing.assert_allclose(
        np.array(theirs, float), mcsim.fit(x, (0, 0, 1), mean="zero").ma[:, 0], atol=1e-9
    )


def test_lanes_are_sorted_at_every_length():
    rng = np.random.default_rng(0)
    for length in [*range(2, 140), 255, 256, 257, 513, 1025, 4100]:
        rows = np.vstack([rng.normal(size=(16, length)), rng.integers(0, 2, (48, length))])
        out, places = np.empty((128, length)), np.arange(128)
        sort_rows(rows, places[:64], places[64:], empty_lanes(length + 1), out)
        np.testing.assert_array_equal(out, np.sort(np.vstack([rows, np.abs(rows)])))
