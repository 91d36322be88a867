"""Kernels under other settings, on other platforms and on small stacks."""

import os
from pathlib import Path

import llvmlite.binding as llvm
import pytest

from mcsim.kernels.compiler import loader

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


def stored_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).rglob("*.kernel")}


def test_a_users_settings_of_numba_do_not_reach_the_stored_code(python):
    python(_ONE_KERNEL, NUMBA_CACHE_DIR="usual")
    Path(".numba_config.yaml").write_text("slp_vectorize: 1")
    program = "import numba; numba.config.BOUNDSCHECK = 1"
    python(program + _ONE_KERNEL, NUMBA_CACHE_DIR="other", NUMBA_OPT="0")
    assert stored_in("other") == stored_in("usual") != {}


def test_kernels_compile_where_the_jit_is_disabled(python, tmp_path):
    users = "import numba; f = lambda: 0; print(numba.njit(f) is f)"
    output = python(_ONE_KERNEL + users, NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert output.splitlines() == [_IDENTITY, "True"]


def test_the_fallback_gives_the_same_estimates_and_says_so_once(python):
    unloadable = "import llvmlite.binding as llvm; del llvm.ObjectFileRef"
    notice, estimates = python(unloadable + _FITS).splitlines()
    assert notice.startswith("Stored kernels cannot be used (AttributeError")
    assert [estimates] == python(_FITS).splitlines()


def in_the_child(code):
    """Code that makes the compiling process run this first."""
    child = "from mcsim.kernels.compiler import child"
    return f"{child}; child._SERVE = {code!r} + '\\n' + child._SERVE"


@pytest.mark.parametrize(
    ("before", "reason"),
    [
        (in_the_child("import numba.core.codegen as c; del c.CPUCodeLibrary"), "CPUCodeLibrary"),
        (in_the_child("raise SystemExit('out of luck')"), "out of luck"),
        ("import sys; sys.executable = '/opt/an-application'", "no Python interpreter"),
    ],
    ids=["another Numba", "a child that ends", "an embedded Python"],
)
def test_a_build_that_fails_falls_back(python, before, reason):
    notice, rows = python(before + _ONE_KERNEL, NUMBA_CACHE_DIR="cache").splitlines()
    assert reason in notice
    assert rows == _IDENTITY


def test_the_fallback_says_when_the_jit_is_disabled(python):
    script = """
import sys, numpy, pytest
from mcsim.kernels.layout import from_lanes, to_lanes
sys.frozen = True
print(pytest.raises(RuntimeError, lambda: from_lanes(to_lanes(numpy.eye(2)), 2)).value)
"""
    assert "Unset the variable" in python(script, NUMBA_CACHE_DIR="cache", NUMBA_DISABLE_JIT="1")


# LLVM unrolls this loop unless it is given the option that the kernels are compiled with.
_USERS_FUNCTION = """
import gc, os, re, threading, numba, numpy

def recursion(x):
    total = 0.0
    for t in range(len(x)):
        total = 0.5 * total + x[t]
    return total

def users():
    compiled = numba.njit(recursion)
    compiled(numpy.ones(3))
    assembly = compiled.inspect_asm(compiled.signatures[0]).split(".Lfunc_end0")[0]
    print(re.findall(r"^\\t([a-z].*)", assembly, re.MULTILINE))

def mcsims():
    from mcsim.kernels.layout import from_lanes, to_lanes
    from_lanes(to_lanes(numpy.eye(2)), 2)

def settings():
    of_numba = {name: value for name, value in vars(numba.config).items() if name.isupper()}
    return of_numba, dict(os.environ), gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()

before = settings()
{steps}
assert settings() == before
"""


def test_a_users_function_has_the_same_machine_code_and_kernels_are_stored(python):
    def run(steps, folder):
        return python(_USERS_FUNCTION.replace("{steps}", steps), NUMBA_CACHE_DIR=folder)

    alone = run("users()", "alone")
    assert len(alone) > 100
    orders = {
        "before": "users(); mcsims()",
        "after": "mcsims(); users()",
        "beside": "(t := threading.Thread(target=mcsims)).start(); users(); t.join()",
    }
    for name, steps in orders.items():
        assert run(steps, name) == alone
        assert stored_in(name) == stored_in("before") != {}
    assert run("import sys; sys.frozen = True; mcsims(); users()", "fallback") == alone


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
def test_threads_forks_and_interruptions_each_get_the_kernel_that_they_ask_for(python):
    script = (
        in_the_child("print('A line that is no answer.')")
        + """
import concurrent.futures, os, numpy as np, pytest
from mcsim.kernels.layout import from_lanes, to_lanes
from mcsim.kernels.math.lag_polynomials import to_coefficients, to_reflections

def interrupted(process, request):
    process.stdin.write(request.encode() + b"\\n")
    process.stdin.flush()
    raise KeyboardInterrupt

def convert(kernel, row, *arguments):
    kernel(blocks := to_lanes(np.array([row])), 2, *arguments)
    return from_lanes(blocks, 1)[0].tolist()

ask, child._ask = child._ask, interrupted
pytest.raises(KeyboardInterrupt, convert, to_reflections, [0.75, 0.5], 1.0)
child._ask = ask
with concurrent.futures.ThreadPoolExecutor(2) as threads:
    print(*threads.map(convert, [to_coefficients] * 2, [[0.5, 0.5]] * 2), flush=True)
if fork := os.fork():
    os.waitpid(fork, 0)
    print([process.poll() for process in child._children.values()])
else:
    print(convert(to_reflections, [0.75, 0.5], 1.0))
"""
    )
    lines = python(script, NUMBA_CACHE_DIR="cache").splitlines()
    assert lines == ["[0.75, 0.5] [0.75, 0.5]", "[0.5, 0.5]", "[None]"]
    assert len(stored_in("cache")) == 2


def test_compiling_shows_its_progress(python):
    logged = "import logging; logging.getLogger('mcsim').setLevel('INFO')"
    first, later = (python(logged + _ONE_KERNEL, NUMBA_CACHE_DIR="cache") for _ in range(2))
    assert first == "Compiling the kernel _transpose; later runs reuse it.\n" + later


_IN_A_DAEMON_THREAD = """
import threading, time, mcsim
started = threading.Event()

def endless(x):
    started.set()
    time.sleep(600)

study = mcsim.Study(n=20, reps=20, models={"ma": [0.5]}, estimators=[endless])
threading.Thread(target=mcsim.run, args=(study, "out"), daemon=True).start()
print(started.wait(300))
"""


def test_a_program_ends_with_the_status_0_during_a_run_in_a_daemon_thread(python):
    assert python(_IN_A_DAEMON_THREAD) == "True\n"


def test_the_command_line_lets_other_exit_handlers_run(python):
    script = """
import atexit, sys
atexit.register(print, "The handler ran.")
from mcsim.cli.main import start
sys.argv[1:] = ["list"]
sys.exit(start())
"""
    assert python(script).endswith("The handler ran.\n")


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
