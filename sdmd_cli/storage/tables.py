"""The spectrum, the tones and the SPOD as CSV, JSON rows and tables."""

from collections.abc import Iterable, Sequence
from math import inf, isfinite, log10
from typing import Any

from sdmd_cli.columns import COLUMNS, SPOD_COLUMNS, TONE_COLUMNS
from sdmd_cli.core.solve.solution import Spectrum
from sdmd_cli.units import TimeUnit

FEWEST_DIGITS, MOST_DIGITS = 3, 8  # of a tone's frequency


def csv_text(columns: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """Return CSV with a header. Each number is the shortest text that reads back unchanged."""
    return "".join(",".join(map(str, line)) + "\n" for line in [columns, *rows])


def as_csv(spectrum: Spectrum) -> str:
    return csv_text(COLUMNS, spectrum.tolist())


def as_rows(spectrum: Spectrum) -> list[dict[str, Any]]:
    """Return the spectrum as JSON rows. An infinite growth rate or period becomes null."""
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in spectrum.tolist()]
    rows = [row | {"period": _period(row["frequency"])} for row in rows]
    return [{k: value if isfinite(value) else None for k, value in row.items()} for row in rows]


def _period(frequency: float) -> float:
    return 1 / abs(frequency) if frequency else inf


def as_table(spectrum: Spectrum, unit: TimeUnit) -> str:
    """Return the spectrum as aligned text for a terminal."""
    cells = [["mode", "frequency", "period", *COLUMNS[2:6], "eigenvalue"]]
    long = unit.for_periods(map(_period, spectrum.frequency))
    for mode, frequency, growth, amplitude, dominance, residual, real, imag in spectrum.tolist():
        cells.append(
            [
                str(mode),
                f"{frequency:#.6g}" if frequency else "0",
                _format_digits(_period(frequency) / long.size) if frequency else "-",
                f"{growth:.2e}",
                _format_digits(amplitude),
                _format_digits(dominance),
                f"{residual:.1e}",
                f"{real:.5f}{imag:+.5f}i",
            ]
        )
    return _aligned(cells, ["", unit.frequency, long.time, unit.rate])


def tones_table(rows: Sequence[dict[str, Any]], unit: TimeUnit) -> str:
    """Return the tones as aligned text. A harmonic is named as a multiple of its fundamental."""
    cells, long = [[*TONE_COLUMNS, "harmonic"]], unit.for_periods(row["period"] for row in rows)
    for row in rows:
        # As many digits as the error leaves.
        certain = log10(abs(row["frequency"]) / max(row["frequency_error"], 1e-300))
        digits = min(max(int(certain) + 2, FEWEST_DIGITS), MOST_DIGITS)
        cells.append(
            [
                _format_digits(row["frequency"], digits),
                f"{row['frequency_error']:.1e}",
                _format_digits(row["period"] / long.size, min(digits, 6)),
                f"{row['growth_rate']:.2e}",
                f"{row['growth_rate_error']:.1e}",
                _format_digits(row["amplitude"]),
                row["kind"],
                _harmonic_text(row, rows),
            ]
        )
    if not any(row[-1] for row in cells[1:]):
        cells = [row[:-1] for row in cells]
    return _aligned(cells, [unit.frequency, unit.frequency, long.time, unit.rate, unit.rate])


def _harmonic_text(row: dict[str, Any], rows: Sequence[dict[str, Any]]) -> str:
    """Return text such as "3 × 0.168" for a harmonic whose fundamental is among the rows."""
    if row["harmonic_of"] not in range(len(rows)):
        return ""
    base = rows[row["harmonic_of"]]["frequency"]
    return f"{round(row['frequency'] / base)} × {base:.4g}"


def spod_table(rows: Iterable[Sequence[float]], unit: TimeUnit) -> str:
    cells = [[f"{frequency:.6g}", *(f"{each:.3e}" for each in rest)] for frequency, *rest in rows]
    return _aligned([list(SPOD_COLUMNS), *cells], [unit.frequency])


def _format_digits(value: float, digits: int = 4) -> str:
    return f"{value:#.{digits}g}".rstrip(".")


def _aligned(cells: list[list[str]], units: list[str]) -> str:
    """Return the cells as right-aligned text, with `units` below the first columns' names."""
    if any(units):
        cells.insert(1, units + [""] * (len(cells[0]) - len(units)))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "".join("  ".join(map(str.rjust, row, widths)).rstrip() + "\n" for row in cells)
