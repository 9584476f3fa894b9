"""Standard output: the spectrum, and nothing but results."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from sdmd_cli.commands.options import Options, given
from sdmd_cli.console import Console
from sdmd_cli.core.solve.dmd import solve
from sdmd_cli.core.solve.spectrum import Spectrum
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.errors import RankError, SdmdError
from sdmd_cli.job.saved.record import RunRecord
from sdmd_cli.job.saved.result import Result
from sdmd_cli.job.verdict import verdict
from sdmd_cli.storage.spectrum_text import as_csv, as_rows, as_table

TABLE_ROWS = 12
RISING_COLUMNS = ("mode", "frequency", "residual")


def emit(text: str) -> None:
    """A reader that has had enough, such as `head`, is no error and does not end a run."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        # Else the interpreter would try to flush again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise SdmdError(f"standard output cannot be written: {error.strerror}") from None


def print_result(result: Result, options: Options, console: Console) -> None:
    """The spectrum, unless --every has standard output to itself; then the verdict."""
    form = options["format"] or ("table" if sys.stdout.isatty() else "csv")
    rows = _selected(result.spectrum, options)
    if options.get("every"):
        pass
    elif form == "json":
        emit(json.dumps(_document(result, rows), indent=1) + "\n")
    elif form == "csv":
        emit(as_csv(rows))
    else:
        shown = options["top"] or (TABLE_ROWS if options["format"] is None else len(rows))
        emit(as_table(rows[:shown]))
        if len(rows) > shown:
            console.say(f"({len(rows) - shown} more rows; --top {len(rows)} shows all.)")
    for line in verdict(result.solution, result.record):
        console.say(line)


def print_live_line(record: RunRecord, factor: Factor, options: Options) -> None:
    """Early on the data may not have the rank that was asked for, or a pair at all."""
    document: Options = {
        "n_snapshots": factor.n_snapshots,
        "n_pairs": factor.n_pairs,
        "spectrum": [],
    }
    for solving in record.solving, replace(record.solving, rank="all", energy=None, method="ls"):
        try:
            result = Result(
                Path(), record, factor, solution=solve(factor, record.settings.max_rank, solving)
            )
        except RankError:
            continue
        except SdmdError:
            break
        document = _document(result, _selected(result.spectrum, options))
        break
    emit(json.dumps(document) + "\n")


def _selected(spectrum: Spectrum, options: Options) -> Spectrum:
    if not given(options, "fmin", "fmax", "sort", "top"):
        return spectrum
    low = -np.inf if options["fmin"] is None else options["fmin"]
    high = np.inf if options["fmax"] is None else options["fmax"]
    rows = np.flatnonzero((spectrum.frequency >= low) & (spectrum.frequency <= high))
    if column := options["sort"]:
        keys = spectrum[column][rows]
        rows = rows[np.argsort(keys if column in RISING_COLUMNS else -keys, kind="stable")]
    return spectrum[rows[: options["top"]]]


def _document(result: Result, rows: Spectrum) -> Options:
    return {
        "n_snapshots": result.solution.n_snapshots,
        "n_pairs": result.solution.n_pairs,
        "dt": result.record.dt,
        "time_unit": result.record.unit,
        "rank": result.solution.rank,
        "captured_energy": result.solution.captured_energy,
        "spectrum": as_rows(rows),
    }
