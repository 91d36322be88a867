"""What the public functions return is documented, and has a name that a user can import."""

import inspect
import re
import subprocess
import sys

import pytest

import mcsim

STANDARD = {
    *("None", "bool", "int", "float", "str", "list", "dict", "tuple", "Path", "pathlib"),
    *("Array", "NDArray", "ndarray", "np", "numpy", "pa", "pyarrow", "Figure", "Axes"),
}


def public_functions():
    for name in mcsim.__all__:
        thing = getattr(mcsim, name)
        if inspect.ismodule(thing):
            yield from ((f"{name}.{key}", getattr(thing, key)) for key in thing.__all__)
            continue
        if inspect.isfunction(thing):
            yield name, thing
            continue
        for key, member in inspect.getmembers(thing, inspect.isroutine):
            if key[0] != "_" and (getattr(member, "__module__", None) or "").startswith("mcsim"):
                yield f"{name}.{key}", member


FUNCTIONS = dict(public_functions())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_a_function_returns_is_documented_and_exported(name):
    annotation = inspect.signature(FUNCTIONS[name]).return_annotation
    written = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    if written != "None":
        assert "Returns\n-------\n" in inspect.getdoc(FUNCTIONS[name])
    for dotted in re.findall(r"[\w.]*\w", written):
        first, last = dotted.split(".")[0], dotted.split(".")[-1]
        assert first in STANDARD or last in STANDARD or last in mcsim.__all__, dotted


def test_fitting_an_array_loads_no_reader_of_files_or_dates():
    program = (
        "import sys, mcsim\n"
        "mcsim.fit([1, 3, 2, 5, 3, 4, 2, 6], (1, 0, 0), 'yule-walker').forecast(1)\n"
        "print(*sorted(name for name in sys.modules if name.startswith('mcsim.io.')))"
    )
    out = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert out.stdout.split() == ["mcsim.io.codes", "mcsim.io.options"]
