"""The commands."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import C_LIBRARY, ROOT, needs_unix

import mcsim
from mcsim.estimators.registry import METHODS
from mcsim.models.distributions import DISTRIBUTIONS
from mcsim.study.measures.registry import MEASURES
from mcsim.study.spec.files import bundled_studies


def test_help_and_tables_need_no_compiler(python):
    folder = ROOT / "tests/data/format-1/rows"
    for arguments, absent in ((["--help"], "numpy"), (["table", str(folder)], "llvmlite.binding")):
        code = (
            "import sys, contextlib\nfrom mcsim.cli.main import main\nwith "
            f"contextlib.suppress(SystemExit): main({arguments})\n"
        )
        printed = python(code + f"print('numba' in sys.modules, {absent!r} in sys.modules)")
        assert printed.splitlines()[-1] == "False False"


def test_list_version_and_init(cli):
    listing = cli("list")[1]
    assert all(
        f"  {name} " in listing
        for name in [*METHODS, *DISTRIBUTIONS, *MEASURES, *bundled_studies()]
    )
    assert max(map(len, listing.splitlines())) <= 80
    assert cli("--version")[1] == f"mcsim {mcsim.__version__}\n"
    assert (cli("init", "a.toml")[0], cli("init", "a.toml")[0]) == (0, 2)
    uncommented = re.sub(
        r"(?m)^(\s*)# (\{ (?!name = .mine)|order|precision|summary_only)",
        r"\1\2",
        Path("a.toml").read_text(),
    )
    Path("a.toml").write_text(uncommented)
    assert "Cells: 64\nFits:  512,000" in cli("run", "a.toml", "--dry-run")[1]
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("given", "written"),
    [
        ("ma1-comparison", "ma1-comparison.toml"),
        ("ma1-comparison.toml", "ma1-comparison.toml"),
        ("mine/MA1_comparison", "mine/MA1_comparison.toml"),
    ],
)
def test_init_copies_the_bundled_study_that_it_is_given(cli, given, written):
    code, _, err = cli("init", given)
    assert (code, "a copy of the bundled study ma1-comparison" in err) == (0, True)
    assert [path for path in Path().rglob("*") if path.is_file()] == [Path(written)]
    assert Path(written).read_bytes() == (ROOT / "experiments/ma1-comparison.toml").read_bytes()
    assert cli("init", given)[0] == 2


def test_what_a_users_compiled_code_has_buffered_is_written_at_exit(python):
    Path("mine.py").write_text(
        f'import ctypes\n{C_LIBRARY}.puts(b"buffered")\ndef zero(x):\n    return 0 * x[:, :1]'
    )
    Path("a.toml").write_text(
        'n = 20\nreps = 16\nmodels = [{ ma = [0.5] }]\nestimators = [{ call = "mine:zero" }]'
    )
    run = "import sys, mcsim.cli.main as m; sys.argv[1:] = ['run', 'a.toml']; sys.exit(m.start())"
    assert "buffered" in python(run, PYTHONUNBUFFERED="")


def test_the_dry_run_knows_the_disk_that_a_run_takes():
    written = sum(
        path.stat().st_size
        for path in mcsim.run("ma1-comparison", reps=2000).path.rglob("*.parquet")
    )
    assert mcsim.dry_run("ma1-comparison", reps=2000).disk_bytes == pytest.approx(written, rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run ma1-comparision", 'Did you mean "ma1-comparison"?'),
        ("run absent.toml", "no study file absent.toml"),
        ("run ma1-comparison --rep 5", "Did you mean --reps?"),
        ("run ma1-comparison --reps 1.5", "--reps"),
        ("run ma1-comparison --jobs 0", "jobs"),
        ("run ma1-comparison --shard 0/2", "I from 1"),
        ("run ma1-comparison --precision 2", "precision"),
        ("run ma1-comparison --backend gpu", "backend"),
        ("table nowhere", "no such folder"),
        ("report .", "no _manifest.json"),
        (f"table {ROOT}/tests/data/format-1/rows --measure mapee", 'Did you mean "mape"?'),
        (f"table {ROOT}/tests/data/format-1/rows --rows n --columns n", "once"),
        ("fit absent.csv", "absent.csv"),
        ("fit absent.csv --order 1,1", "P,D,Q"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_bad_command_exits_with_2_and_says_why(cli, arguments, message):
    code, out, err = cli(
        *(
            part.replace("\0", " ")
            for part in arguments.replace(str(ROOT), str(ROOT).replace(" ", "\0")).split()
        )
    )
    assert (code, out, list(Path().iterdir())) == (2, "", [])
    assert message in err


@needs_unix("pseudo-terminals of this kind")
def test_a_terminal_gets_a_progress_bar_on_standard_error():
    reader, terminal = os.openpty()
    command = [sys.executable, "-m", "mcsim", "run", "ma1-comparison", "--reps", "200"]
    settings = {
        "stdout": subprocess.PIPE,
        "stderr": terminal,
        "env": os.environ | {"TERM": "xterm"},
    }
    shown = ""
    with subprocess.Popen(command, text=True, **settings) as running:
        os.close(terminal)
        with contextlib.suppress(OSError):  # read as it runs, or a full terminal would stop it
            while chunk := os.read(reader, 1 << 16):
                shown += chunk.decode(errors="replace")
        out = running.stdout.read()
    os.close(reader)
    assert "remaining" in shown
    assert out.count("MAPE (%)") == 4
    assert "\x1b" not in out


@needs_unix("limit on the size of a file, which stands in here for a full disk")
def test_init_leaves_nothing_behind_if_it_cannot_write(python, tmp_path):
    full_disk = """
import resource
from mcsim.cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
print(main(["init", "mine.toml"]))
"""
    assert python(full_disk, PYTHONDONTWRITEBYTECODE="1").split() == ["1"]
    assert not list(tmp_path.iterdir())


def test_a_no_break_space_in_a_study_file_is_named(cli):
    Path("study.toml").write_text("reps = 10\nn =\xa050\n", encoding="utf-8")
    code, _, err = cli("run", "study.toml")
    assert code == 2
    assert "Column 4 holds a no-break space" in err


@pytest.mark.slow
def test_the_exit_handler_of_a_users_module_runs_when_the_command_ends(tmp_path):
    (tmp_path / "logged.py").write_text(
        "import atexit, pathlib\natexit.register(pathlib.Path('log.txt').write_text, 'ended')\n"
        "def estimate(x):\n    return 0.1 * x[..., :1]\n"
    )
    (tmp_path / "study.toml").write_text(
        'n = 20\nreps = 16\nmodels = [{ ma = [0.5] }]\nestimators = [{ call = "logged:estimate" }]'
    )
    command = [sys.executable, "-m", "mcsim", "run", "study.toml", "--jobs", "1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "log.txt").read_text() == "ended"
