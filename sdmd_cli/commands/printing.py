"""Standard output: the tables, and nothing but results."""

import json
import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sdmd_cli.analysis.check import checked_lines, finding_lines, summary, unchecked_lines
from sdmd_cli.analysis.result import Result
from sdmd_cli.columns import N_SPOD_ENERGIES, SPOD_COLUMNS, TONE_COLUMNS
from sdmd_cli.commands.options import Options, given
from sdmd_cli.console import Console
from sdmd_cli.core.solve.dmd import solve
from sdmd_cli.core.solve.solution import Spectrum
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.errors import RankError, SdmdError
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.storage.tables import as_csv, as_rows, as_table, csv_text, spod_table, tones_table
from sdmd_cli.units import TimeUnit

if TYPE_CHECKING:
    from sdmd_cli.core.solve.spod import Spod

TABLE_ROWS = 12
RISING_COLUMNS = ("mode", "frequency", "residual")


def emit(text: str) -> None:
    """Write to standard output. A reader that has had enough, such as `head`, is no error."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        # Else the interpreter would try to flush again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise SdmdError(f"standard output cannot be written: {error.strerror}") from None


def print_result(result: Result, options: Options, console: Console, checked: bool = True) -> None:
    """Print the spectrum, unless --every has standard output; then what to believe of it.

    Only if it is `checked` is it compared with the history.
    """
    form = _form(options)
    rows = _selected(result.spectrum, options)
    if options.get("every"):
        pass
    elif form == "json":
        emit(json.dumps(_document(result, rows), indent=1) + "\n")
    elif form == "csv":
        emit(as_csv(rows))
    else:
        _emit_table(as_table, rows, result.metadata.units, options, console)
    if console.quiet:
        return
    console.say("\n".join(summary(result)))
    started = time.monotonic()
    for line in (checked_lines if checked else unchecked_lines)(result):
        console.say(line)
    console.detail(f"The check took {time.monotonic() - started:.3f} s.")


def print_tones(
    rows: list[Options], findings: list[Options], unit: TimeUnit, options: Options, console: Console
) -> None:
    if _form(options) == "json":
        emit(json.dumps({"tones": rows, "findings": findings}, indent=1) + "\n")
        return
    if _form(options) == "csv":
        emit(csv_text(TONE_COLUMNS, ([row[name] for name in TONE_COLUMNS] for row in rows)))
    elif rows:
        _emit_table(tones_table, rows, unit, options, console)
    else:
        console.say("No tones.")
    for line in finding_lines(findings):
        console.say(line)


def print_spod(
    spod: "Spod", marked: list[int], unit: TimeUnit, options: Options, console: Console
) -> None:
    """Print the SPOD; to a terminal only the `marked` rows, unless a format or band is given."""
    table = np.column_stack([spod.frequencies, spod.energies[:, :N_SPOD_ENERGIES], spod.total])
    rows = table[_in_band(spod.frequencies, options)].tolist()
    if _form(options) == "json":
        listed = [dict(zip(SPOD_COLUMNS, row, strict=True)) for row in rows]
        emit(json.dumps({"n_segments": spod.n_segments, "spod": listed}, indent=1) + "\n")
    elif _form(options) == "csv":
        emit(csv_text(SPOD_COLUMNS, rows))
    elif given(options, "format", "fmin", "fmax"):
        emit(spod_table(rows, unit))
    else:
        emit(spod_table(table[marked].tolist(), unit))
        which = "" if options["at"] else "These are the peaks; "
        console.say(f"({which}--format table shows all {len(rows)} rows.)")


def _form(options: Options) -> str:
    """Return the --format, which by default is a table on a terminal and CSV elsewhere."""
    # Open MPI gives its ranks a terminal, wherever the launcher's output goes.
    is_terminal = sys.stdout.isatty() and not options.get("mpi")
    return str(options["format"] or ("table" if is_terminal else "csv"))


def _emit_table(
    render: Callable[[Any, TimeUnit], str],
    rows: Any,
    unit: TimeUnit,
    options: Options,
    console: Console,
) -> None:
    """Print the first rows as a table, and say how many more there are."""
    shown = options["top"] or (TABLE_ROWS if options["format"] is None else len(rows))
    emit(render(rows[:shown], unit))
    if len(rows) > shown:
        console.say(f"({len(rows) - shown} more rows; --top {len(rows)} shows all.)")


def _in_band(frequencies: Any, options: Options) -> Any:
    """Return which frequencies lie within --fmin and --fmax."""
    low = -np.inf if options["fmin"] is None else options["fmin"]
    high = np.inf if options["fmax"] is None else options["fmax"]
    return (frequencies >= low) & (frequencies <= high)


def print_live_line(options: Options, metadata: RunMetadata, factor: Factor) -> None:
    """Print the spectrum so far as a JSON line, at a lower rank if the data have no more yet."""
    document: Options = {
        "n_snapshots": factor.n_snapshots,
        "n_pairs": factor.n_pairs,
        "spectrum": [],
    }
    for solving in (
        metadata.solving,
        replace(metadata.solving, rank="all", energy=None, method="ls"),
    ):
        try:
            result = Result(
                Path(),
                metadata,
                factor,
                solution=solve(factor, metadata.settings.max_rank, solving),
            )
        except RankError:
            continue
        except SdmdError:
            break
        document = _document(result, _selected(result.spectrum, options))
        break
    emit(json.dumps(document) + "\n")


def _selected(spectrum: Spectrum, options: Options) -> Spectrum:
    """Return the rows that --fmin, --fmax and --top leave, in the order of --sort."""
    if not given(options, "fmin", "fmax", "sort", "top"):
        return spectrum
    rows = np.flatnonzero(_in_band(spectrum.frequency, options))
    if column := options["sort"]:
        keys = spectrum[column][rows]
        rows = rows[np.argsort(keys if column in RISING_COLUMNS else -keys, kind="stable")]
    return spectrum[rows[: options["top"]]]


def _document(result: Result, rows: Spectrum) -> Options:
    """Return the JSON object of a result, with these rows of its spectrum."""
    return {
        "n_snapshots": result.solution.n_snapshots,
        "n_pairs": result.solution.n_pairs,
        "dt": result.metadata.dt,
        "time_unit": result.metadata.unit,
        "rank": result.solution.rank,
        "captured_energy": result.solution.captured_energy,
        "spectrum": as_rows(rows),
    }
