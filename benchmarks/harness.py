"""Timing whole processes side by side."""

import json
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np

from tests.cli import ROOT, command, table

FIRST_RELEASE = "e5ae64d"
REPEATS = int(os.environ.get("SDMD_BENCH_REPEATS", 5))
# A child's peak memory starts at its parent's, so a small process stands between them.
MEASURE = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
with open(sys.argv[1], "w") as report:
    print(time.perf_counter() - started, usage.ru_maxrss, file=report)
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass
class Timing:
    """The median time and the largest peak memory of a command's runs, and its last output."""

    seconds: float
    megabytes: float
    outputs: list

    @property
    def value(self):
        return median(json.loads(out) for out, _ in self.outputs)

    @property
    def streaming(self):
        return self._reported("Streaming")

    @property
    def check(self):
        return self._reported("The check")

    def _reported(self, phase):
        return median(float(re.search(rf"{phase} took (\S+) s", err)[1]) for _, err in self.outputs)

    def error(self, archive):
        """The largest distance from a planted eigenvalue to the nearest one found."""
        return np.abs(archive.eigenvalues[:, None] - self.eigenvalues).min(axis=1).max()

    @property
    def eigenvalues(self):
        out = self.outputs[-1][0]
        if out.startswith("mode,"):
            found = table(out)["eigenvalue_real"] + 1j * table(out)["eigenvalue_imag"]
            return np.append(found, found.conj())
        return np.array(json.loads(out)) @ [1, 1j]


class Bench:
    def __init__(self, folder):
        self.folder, self._paths = Path(folder), {}
        self.output = self.folder / "out"

    def path(self, archive):
        """Written in another process: a child's peak memory starts at its parent's."""
        if archive not in self._paths:
            self._paths[archive] = self.folder / f"archive{len(self._paths)}"
            writer = multiprocessing.Process(target=archive.write, args=[self._paths[archive]])
            writer.start()
            writer.join()
            assert writer.exitcode == 0
            os.sync()
        return self._paths[archive]

    def discard(self, *archives):
        """Make room, so that the archives in use stay in the page cache."""
        for path in map(self._paths.get, archives):
            shutil.rmtree(path) if path.is_dir() else path.unlink()

    def sdmd(self, archive, *options, rank=25, max_rank=50, ranks=None):
        settings = ["--rank", rank, "--max-rank", max_rank, "-o", self.output, "-v"]
        return command("run", self.path(archive), *settings, *options, ranks=ranks)

    def rival(self, name, archive):
        return [sys.executable, Path(__file__).with_name("rivals.py"), name, self.path(archive)]

    def side_by_side(self, commands, repeats=None, stdin=os.devnull, cold=()):
        """Rounds of every command in turn, so that the machine's noise falls on all alike. Before
        those that are named `cold`, the archives leave the page cache."""
        runs = {name: [] for name in commands}
        for round_number in range(max([REPEATS, *(repeats or {}).values()])):
            for name, arguments in commands.items():
                if round_number < (repeats or {}).get(name, REPEATS):
                    shutil.rmtree(self.output, ignore_errors=True)
                    if name in cold:
                        self._forget()
                    runs[name].append(_run(arguments, stdin))
        return {
            name: Timing(median(r[0] for r in each), max(r[1] for r in each), [r[2] for r in each])
            for name, each in runs.items()
        }

    def _forget(self):
        for path in filter(Path.is_file, self._paths.values()):
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def first_release(self, arguments):
        """The same line for the sdmd of the first release, out of the repository's history."""
        if not (tree := self.folder / FIRST_RELEASE).exists():
            packed = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=ROOT)
            tree.mkdir()
            subprocess.run(["tar", "-x", "-C", tree], input=packed, check=True)
        return ["env", f"PYTHONPATH={tree}", *arguments]


def _run(arguments, stdin):
    # Installed packages have their bytecode, which a checkout may be told not to write.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with (
        tempfile.TemporaryFile("w+") as out,
        tempfile.TemporaryFile("w+") as err,
        tempfile.NamedTemporaryFile("w+") as report,
        Path(stdin).open("rb") as source,
    ):
        measured = [sys.executable, "-S", "-c", MEASURE, report.name, *map(str, arguments)]
        done = subprocess.run(measured, stdin=source, stdout=out, stderr=err, env=environment)
        out.seek(0), err.seek(0)
        texts = out.read(), err.read()
        assert done.returncode == 0, texts[1]
        seconds, peak = map(float, report.read().split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6, texts


def processor_ticks():
    """Ticks that this machine worked, and ticks that a hypervisor gave to other guests."""
    stat = Path("/proc/stat")
    ticks = list(map(int, stat.read_text().split()[1:9])) if stat.exists() else [0] * 8
    return np.array([sum(ticks[:3]), ticks[7]])


def print_table(header, rows):
    cells = [header, *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(flush=True)


def target(what, value, *, at_least=None, at_most=None):
    is_met = value >= at_least if at_most is None else value <= at_most
    bound = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"  {'met   ' if is_met else 'MISSED'} {what}: {value:.3g} ({bound})", flush=True)
