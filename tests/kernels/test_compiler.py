"""Kernels under other settings, on other platforms and on small stacks."""

import llvmlite.binding as llvm
import numba
import pytest

from mcsim.kernels.compiler import cache, loader

_FITS = """
import logging, sys, mcsim
logging.basicConfig(stream=sys.stdout, format="%(message)s")
x = mcsim.ARMA(ma=[0.5]).simulate(60, 20, rng=0)
print(mcsim.fit(x, (0, 0, 1), "ml", mean="zero").ma.tolist())
"""
_ONE_KERNEL = """
import logging, sys, numpy
logging.basicConfig(stream=sys.stdout, format="%(message)s")
from mcsim.kernels.layout import from_lanes, to_lanes
print(from_lanes(to_lanes(numpy.eye(2)), 2).tolist())
"""
_IDENTITY = "[[1.0, 0.0], [0.0, 1.0]]"


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    """Gives the stored code, or else stores the code that it is given."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    yield lambda code: cache.cached("mcsim.kernels.layout", "f", lambda: code)
    monkeypatch.undo()
    numba.config.reload_config()


@pytest.mark.parametrize("name", ["NUMBA_OPT", "NUMBA_LOOP_VECTORIZE", "NUMBA_YET_TO_COME"])
def test_code_built_under_a_setting_is_kept_apart(fetch, monkeypatch, name):
    with monkeypatch.context() as patch:
        patch.setenv(name, "0")
        numba.config.reload_config()
        assert (fetch(b"slow"), fetch(b"again")) == (b"slow", b"slow")
    numba.config.reload_config()
    assert fetch(b"usual") == b"usual"
    monkeypatch.setenv("NUMBA_NUM_THREADS", str(numba.config.NUMBA_NUM_THREADS))
    assert fetch(b"again") == b"usual"


def test_settings_from_a_file_or_a_program_do_not_reach_later_runs(fetch, monkeypatch, tmp_path):
    (file := tmp_path / ".numba_config.yaml").write_text("opt: '0'")
    numba.config.reload_config()
    fetch(b"from a file")
    file.unlink()
    numba.config.reload_config()
    with monkeypatch.context() as patch:
        patch.setattr(numba.config, "BOUNDSCHECK", 1)
        assert fetch(b"from a program") == b"from a program"
    assert (fetch(b"usual"), fetch(b"again")) == (b"usual", b"usual")


def test_kernels_compile_where_the_jit_is_disabled(python, tmp_path):
    users = "import numba; f = lambda: 0; print(numba.njit(f) is f)"
    output = python(_ONE_KERNEL + users, NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert output.splitlines() == [_IDENTITY, "True"]


def test_the_fallback_gives_the_same_estimates_and_says_so_once(python):
    unloadable = "import llvmlite.binding as llvm; del llvm.ObjectFileRef"
    notice, estimates = python(unloadable + _FITS).splitlines()
    assert notice.startswith("Stored kernels cannot be used (AttributeError")
    assert [estimates] == python(_FITS).splitlines()


def test_a_build_that_fails_falls_back(python, tmp_path):
    # Late, when Numba has already translated the kernel.
    unbuildable = "import mcsim.kernels.compiler.build as t; del t._link"
    notice, rows = python(unbuildable + _ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).splitlines()
    assert "_link" in notice
    assert rows == _IDENTITY


def test_a_release_of_numba_with_other_internals_falls_back(python, tmp_path):
    renamed = "import numba.core.codegen as c; del c.CPUCodeLibrary"
    notice, rows = python(renamed + _ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).splitlines()
    assert "CPUCodeLibrary" in notice
    assert rows == _IDENTITY


@pytest.mark.parametrize("collects", [True, False])
def test_compiling_leaves_a_users_numba_and_collector_as_they_were(python, tmp_path, collects):
    before = f"import gc; gc.{'enable' if collects else 'disable'}()"
    users = """
import numba
total = numba.njit(lambda x: (2.0 * x + min(len(x), 1)).sum())
print(total(numpy.ones(3)), gc.isenabled())
"""
    output = python(before + _ONE_KERNEL + users, NUMBA_CACHE_DIR=str(tmp_path))
    assert output.splitlines() == [_IDENTITY, f"9.0 {collects}"]


@pytest.mark.parametrize("helper_works", [True, False])
def test_another_process_compiles_ahead_or_else_this_one_does(python, tmp_path, helper_works):
    before = f"""
from mcsim.kernels import layout
from mcsim.kernels.compiler import ahead, compile_ahead
ahead._has_a_spare_core = lambda: True
ahead._BUILD = ahead._BUILD if {helper_works} else "raise SystemExit(1)"
compile_ahead(layout._transpose)
"""
    output = python(
        before + _ONE_KERNEL + "print('numba' in sys.modules)", NUMBA_CACHE_DIR=str(tmp_path)
    )
    assert output.splitlines() == [_IDENTITY, str(not helper_works)]


def test_two_processes_share_a_list_and_compile_nothing_twice(python, tmp_path):
    # The other process finishes its first kernel only once this one has stored the last.
    script = """
from mcsim.kernels import layout, optimiser
from mcsim.kernels.compiler import ahead, compile_ahead, loader
ahead._has_a_spare_core = lambda: True
ahead._BUILD = '''
import time
from mcsim.kernels.compiler.cache import stored
while not stored("mcsim.kernels.math.optimiser", "keep_lowest"):
    time.sleep(0.05)
''' + ahead._BUILD
build = loader.Kernel._build
loader.Kernel._build = lambda kernel: print(kernel.name[1]) or build(kernel)
compile_ahead(layout._transpose, optimiser.keep_lowest)
print(all([layout._transpose.code(), optimiser.keep_lowest.code()]))
"""
    assert python(script, NUMBA_CACHE_DIR=str(tmp_path)).split() == ["keep_lowest", "True"]


def test_a_missing_symbol_falls_back_and_does_not_abort(python):
    calls_nothing_real = """
import llvmlite.binding as llvm
from mcsim.kernels.compiler import loader
code = "declare i32 @absent() define i32 @mcsim_kernel() { %x = call i32 @absent() ret i32 %x }"
loader.cached = lambda *_: loader.TARGET.machine().emit_object(llvm.parse_assembly(code))
"""
    notice, rows = python(calls_nothing_real + _ONE_KERNEL).splitlines()
    assert "no library has absent" in notice
    assert rows == _IDENTITY


_IMPLICIT_CALLS = """
declare double @llvm.sin.f64(double)
declare double @llvm.cos.f64(double)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
define double @f(double %x, i64 %n, ptr %out) {
  %room = alloca i8, i64 %n
  store ptr %room, ptr %out
  call void @llvm.memset.p0.i64(ptr %room, i8 0, i64 %n, i1 true)
  %s = call double @llvm.sin.f64(double %x)
  %c = call double @llvm.cos.f64(double %x)
  %sum = fadd double %s, %c
  ret double %sum
}
"""


@pytest.mark.parametrize(
    ("triple", "expected"),
    [
        ("x86_64-unknown-linux-gnu", {"memset", "sincos"}),
        ("x86_64-pc-windows-msvc-elf", {"__chkstk", "memset", "sin", "cos"}),
        ("arm64-apple-macosx12", {"bzero", "__sincos_stret"}),
    ],
)
def test_calls_that_the_code_generator_adds_are_seen(triple, expected):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine()
    except RuntimeError:
        pytest.skip("this llvmlite has no such target")
    code = machine.emit_object(llvm.parse_assembly(_IMPLICIT_CALLS))
    assert loader.undefined_symbols(code) == expected


def test_a_symbol_that_llvm_lacks_is_supplied_from_the_system(python):
    before_any_engine = """
import llvmlite.binding as llvm
from mcsim.kernels.compiler import loader
loader.undefined_symbols = lambda code: {"cos"}
print(bool(llvm.address_of_symbol("cos")))
loader.resolve_symbols(b"")
print(bool(llvm.address_of_symbol("cos")))
"""
    assert python(before_any_engine).split() == ["False", "True"]


_LARGEST_MODELS = """
import concurrent.futures, threading, numpy, mcsim
from mcsim._checks import options_of
from mcsim.estimators.registry import METHODS
from mcsim.kernels.lanes import WIDEST, WIDTH

x = mcsim.ARMA(ar=[0.5], ma=[0.3]).simulate(200, 2, rng=0)
orders = {"AR": (20, 0, 0), "MA": (0, 0, 20), "MA(1)": (0, 0, 1), "MA(q ≤ 5)": (0, 0, 5)}
orders["MA(1) or seasonal MA(1)"] = orders["MA(1)"]

def fit(name, method):
    quick = {"max_iter": 2, "draws": 500}  # as deep, but sooner
    slow = name in ("ml", "backcast", "lad", "rank", "ml-t", "mm", "bayes", "adaptive")
    brief = {key: quick[key] for key in quick.keys() & options_of(method.function) if slow}
    largest = (20, 0, 0) if name == "bayes" else (20, 0, 20)  # its pilot is all of ml's search
    return mcsim.fit(x, orders.get(method.orders, largest), name, **brief)

def fit_all():
    fits = [fit(name, method) for name, method in METHODS.items() if not method.plan]
    errors = [fit.se for fit in fits] + [fits[0].standard_errors("expected")]
    return numpy.hstack([numpy.c_[numbers.ar, numbers.ma] for numbers in fits + errors])

threading.stack_size(512 * 1024 * WIDTH // WIDEST)  # as tight as 512 kB is for the widest lanes
with concurrent.futures.ThreadPoolExecutor(1) as thread:
    numbers = thread.submit(fit_all).result()
print(numpy.isfinite(numbers).sum())
"""


def test_every_estimator_fits_its_largest_model_on_a_small_stack(python):
    assert int(python(_LARGEST_MODELS)) > 1000
