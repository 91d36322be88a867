"""Time the working tree beside a commit, as whole processes that take turns.

Run it while nothing else does. Both versions use this environment's libraries and every core.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
# An unpacked commit is kept, and with it the kernels that it has compiled.
COMMITS = ROOT / ".venv/commits"


class Workload(NamedTuple):
    description: str
    study: str
    """The arguments of `mcsim run`. A file is named as it is in the folder `studies`."""
    report: bool = False
    """Whether to time the study's report, and not its run."""
    is_timed: bool = True
    """If not, each version runs it once, for its memory alone."""


class Program(NamedTuple):
    description: str
    script: str
    """A file of this folder and its arguments. It prints the seconds that its work took."""


class OwnSweep(NamedTuple):
    description: str
    function: str
    """Its name in `own_functions.py`."""
    floor: float
    """The least speed-up over release 1.2 (commit fce684e) that is acceptable."""


WORKLOADS: dict[str, Workload | Program] = {
    "sweep": Workload("5,000 cells, with rows", "5000-cells.toml"),
    "sweep-summary": Workload("5,000 cells, summary only", "5000-cells.toml --summary-only"),
    "main": Workload("the main study", "ma1-comparison"),
    "main-100k": Workload("the main study, 100,000 replications", "ma1-comparison --reps 100000"),
    "many-cells": Workload("50,000 cells of 100 replications", "50000-cells.toml"),
    "tiny": Workload("the main study, 16 replications", "ma1-comparison --reps 16"),
    "report-main": Workload("the report of the main study", "ma1-comparison", report=True),
    "report-grid": Workload("the report of a grid of 3,025 cells", "grid.toml", report=True),
    "pairs": Workload(
        "the memory for 100 values of a tuning constant in 1,000 cells",
        "tuning-constant.toml",
        is_timed=False,
    ),
    "ma1": Program("ml for 10,000 MA(1) series at each n of the main study", "programs.py ma1"),
    "one-ma1": Program("ml for 1,000 MA(1) series, one at a time, n = 30", "programs.py one_ma1"),
    "arma11": Program("ml for batches of three ARMA(1,1) models, n = 120", "programs.py arma11"),
    "ma2": Program("ml for a batch of an MA(2), n = 120", "programs.py ma2"),
    "arma22": Program("ml for batches of two ARMA(2,2) models, n = 120", "programs.py arma22"),
    "arma33": Program("ml for a batch of an ARMA(3,3), n = 120", "programs.py arma33"),
    "adaptive": Program("adaptive for 10,000 MA(1) series, n = 200", "programs.py adaptive"),
    "automatic-order": Program(
        "fit with no order, 20 series of 100", "programs.py automatic_order"
    ),
    "every-order": Program("select_order for the same series", "programs.py every_order"),
    "first-fit": Program("mcsim fit, with nothing compiled", "programs.py first_fit"),
}
OWN_SWEEPS = {
    "own-numpy": OwnSweep("a sweep of a user's batch function in NumPy", "with_numpy", 4),
    "own-fit": OwnSweep("the same, with a function that calls mcsim.fit", "with_fit", 4),
    "own-numba": OwnSweep("the same, with a compiled function of one series", "with_numba", 8),
    "own-python": OwnSweep("the same, with a trivial Python function of one series", "trivial", 4),
}
TWO_JOBS, LEAST_SHARE_OF_GAIN = "own-two-jobs", 0.9
DESCRIPTIONS = {name: each.description for name, each in (WORKLOADS | OWN_SWEEPS).items()} | {
    TWO_JOBS: "the compiled function on two jobs, beside two separate runs",
    "own": "all the workloads of a user's function",
}


def output_of(
    command: list[str | Path], folder: Path, variables: dict[str, str] | None = None
) -> str:
    """Run a command in a folder, and stop the benchmark with its message if it fails."""
    # A pipe would also wait for any helper process that outlives the command, so files are used.
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        done = subprocess.run(command, cwd=folder, env=variables, stdout=out, stderr=err)
        out.seek(0)
        err.seek(0)
        if done.returncode:
            sys.exit(
                f"{shlex.join(map(str, command))} failed:\n{err.read().decode(errors='replace')}"
            )
        return out.read().decode(errors="replace").strip()


def unpacked(revision: str) -> Path:
    """The folder that holds a commit's files. A folder that has a version of mcsim will do too."""
    if Path(revision, "mcsim/__init__.py").exists():
        return Path(revision).resolve()
    commit = output_of(["git", "rev-parse", "--verify", f"{revision}^{{commit}}"], ROOT)
    tree = COMMITS / commit
    if not tree.exists():
        COMMITS.mkdir(parents=True, exist_ok=True)
        # It is renamed once it is whole, so that an interruption cannot leave half a commit.
        with tempfile.TemporaryDirectory(dir=COMMITS) as folder:
            archive, files = Path(folder, "commit.zip"), Path(folder, "files")
            output_of(["git", "archive", "--output", archive, commit], ROOT)
            shutil.unpack_archive(archive, files)
            files.rename(tree)
    return tree


class Version:
    """The mcsim in one tree, with a scratch folder to run it in."""

    def __init__(self, tree: Path, folder: Path) -> None:
        self.folder = shutil.copytree(HERE / "studies", folder)
        self.variables = os.environ | {"PYTHONPATH": str(tree)}
        # Without this variable, each version keeps its kernels beside its own source.
        self.variables.pop("NUMBA_CACHE_DIR", None)
        self.python("-m", "compileall", "-q", tree / "mcsim")
        imported = Path(self.python("-c", "import mcsim; print(mcsim.__file__)"))
        if imported != tree / "mcsim/__init__.py":
            sys.exit(f"Python imports mcsim from {imported.parent}, and not from {tree}.")

    def python(self, *arguments: str | Path) -> str:
        return output_of([sys.executable, *arguments], self.folder, self.variables)

    def new_run(self, workload: Workload) -> list[str]:
        """Remove the last results, and give the arguments that run the study."""
        if (self.folder / "out").exists():
            shutil.rmtree(self.folder / "out")
        return ["run", *shlex.split(workload.study), "--out", "out"]

    def arguments(self, workload: Workload) -> list[str]:
        return ["report", "out"] if workload.report else self.new_run(workload)

    def warm_up(self, workload: Workload | Program) -> None:
        """Compile the kernels that the workload needs, and store the results for a report."""
        if isinstance(workload, Program):
            return
        self.python("-m", "mcsim", *self.new_run(workload))
        if workload.report:
            self.python("-m", "mcsim", *self.arguments(workload))

    def seconds(self, workload: Workload | Program) -> float:
        if isinstance(workload, Program):
            script, *words = workload.script.split()
            return float(self.python(HERE / script, *words))
        arguments = self.arguments(workload)
        start = time.perf_counter()
        self.python("-m", "mcsim", *arguments)
        return time.perf_counter() - start

    def megabytes(self, workload: Workload) -> float:
        """The peak of all its processes together. Watching slows a run, so it is not timed."""
        return float(self.python(HERE / "meter.py", "0.02", *self.arguments(workload)).split()[-1])


def compare(workload: Workload | Program, then: Version, now: Version, tries: int) -> list[str]:
    """A row of the table, less the workload's name."""
    if isinstance(workload, Workload) and not workload.is_timed:
        return ["n/a"] * 4 + [f"{version.megabytes(workload):.0f}" for version in (then, now)]
    seconds: dict[Version, list[float]] = {then: [], now: []}
    for version in seconds:
        version.warm_up(workload)
    for turn in range(tries):
        for version in (now, then) if turn % 2 else (then, now):
            seconds[version].append(version.seconds(workload))
    best_then, best_now = min(seconds[then]), min(seconds[now])
    spread = max(max(times) / min(times) - 1 for times in seconds.values())
    return [
        f"{best_then:#.3g}",
        f"{best_now:#.3g}",
        f"{best_then / best_now:.2f}×",
        f"{spread:.0%}" if tries > 1 else "n/a",
        *(
            f"{version.megabytes(workload):.0f}" if isinstance(workload, Workload) else "n/a"
            for version in (then, now)
        ),
    ]


def own_seconds(version: Version, how: str, function: str, reps: int) -> float:
    """The seconds for each series of a sweep. `own_functions.py` lists the choices for `how`."""
    return float(version.python(HERE / "own_functions.py", how, function, str(reps)))


def compare_own(sweep: OwnSweep, then: Version, now: Version, tries: int, reps: int) -> list[str]:
    """A row of the table of users' functions, less the workload's name."""
    turns = (then, "study"), (now, "study"), (now, "script")
    seconds = [[own_seconds(*each, sweep.function, reps) for each in turns] for _ in range(tries)]
    old, new, script = (1e6 * min(times) for times in zip(*seconds, strict=True))
    verdict = "met" if old / new >= sweep.floor else "MISSED"
    times = [f"{each:#.3g}" for each in (old, new, script)]
    return [*times, f"{old / new:.2f}×", f"{sweep.floor:g}×", verdict]


def compare_two_jobs(now: Version, tries: int, reps: int) -> list[str]:
    """What two jobs gain over one, beside what two separate runs gain on this machine."""
    ways = "study", "two_jobs", "two_runs"
    seconds = [[own_seconds(now, how, "with_numba", reps) for how in ways] for _ in range(tries)]
    one, jobs, runs = (min(times) for times in zip(*seconds, strict=True))
    verdict = "met" if runs / jobs >= LEAST_SHARE_OF_GAIN else "MISSED"
    gains = [f"{one / each:.2f}×" for each in (jobs, runs)]
    return [*gains, f"{runs / jobs:.2f}", f"{LEAST_SHARE_OF_GAIN:.2f}", verdict]


def print_row(name: str, entries: list[str]) -> None:
    width = max(map(len, WORKLOADS))
    print(name.ljust(width) + "".join(entry.rjust(10) for entry in entries), flush=True)


def parse_arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name:18}{text}" for name, text in DESCRIPTIONS.items())
    parser = argparse.ArgumentParser(
        "scripts/benchmark",
        description=__doc__,
        epilog=f"workloads:\n{listing}",
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument(
        "--against",
        required=True,
        metavar="COMMIT",
        help="a hash, tag or branch, or a folder with its files",
    )
    parser.add_argument(
        "--reps",
        type=int,
        default=10_240,
        metavar="N",
        help="in a sweep of a user's function (default: 10240)",
    )
    parser.add_argument(
        "--tries", type=int, default=5, metavar="N", help="timed runs of each version (default: 5)"
    )
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help="default: all")
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.workloads if name not in DESCRIPTIONS]:
        parser.error(
            f"there is no workload {', '.join(unknown)}; choose among {', '.join(DESCRIPTIONS)}"
        )
    if min(arguments.tries, arguments.reps) < 1:
        parser.error("--tries and --reps must be at least 1")
    arguments.workloads = arguments.workloads or [*DESCRIPTIONS]
    if "own" in arguments.workloads:
        arguments.workloads += [*OWN_SWEEPS, TWO_JOBS]
    return arguments


def main() -> None:
    arguments = parse_arguments()
    tree = unpacked(arguments.against)
    chosen, tries = dict.fromkeys(arguments.workloads), arguments.tries
    with tempfile.TemporaryDirectory() as folder:
        then, now = Version(tree, Path(folder, "then")), Version(ROOT, Path(folder, "now"))
        print(
            f'"Then" is {tree.name[:7]} and "now" is the working tree, on {os.cpu_count()} cores. '
            f"A time is the best of {tries}."
        )
        if names := [name for name in chosen if name in WORKLOADS]:
            print(
                "\nThe spread is how far the slowest try was behind the best, for the noisier "
                "version.\nMemory is the peak of all a run's processes together.\n"
            )
            print_row(
                "workload", ["then, s", "now, s", "speed-up", "spread", "then, MB", "now, MB"]
            )
            for name in names:
                print_row(name, compare(WORKLOADS[name], then, now, tries))
        if names := [name for name in chosen if name in OWN_SWEEPS]:
            print(
                "\nThese are microseconds for each series, on one job. The script does the same "
                "without a study.\nThe floors are for a comparison with commit fce684e.\n"
            )
            print_row("workload", ["then", "now", "script", "speed-up", "floor", ""])
            for name in names:
                print_row(name, compare_own(OWN_SWEEPS[name], then, now, tries, arguments.reps))
        if TWO_JOBS in chosen:
            print("\nThese are gains over one run on one job, in the working tree.\n")
            print_row("workload", ["two jobs", "two runs", "ratio", "floor", ""])
            print_row(TWO_JOBS, compare_two_jobs(now, tries, arguments.reps))
