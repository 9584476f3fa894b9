"""The spectrum, the tones and the SPOD as CSV, JSON rows and tables."""

from collections.abc import Iterable, Sequence
from math import inf, isfinite, log10
from typing import Any

from sdmd_cli.columns import COLUMNS, SPOD_COLUMNS, TONE_COLUMNS
from sdmd_cli.core.solve.solution import Spectrum
from sdmd_cli.units import TimeUnit


def csv_text(columns: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """Python gives the shortest text that reads back as the same double."""
    return "".join(",".join(map(str, line)) + "\n" for line in [columns, *rows])


def as_csv(spectrum: Spectrum) -> str:
    return csv_text(COLUMNS, spectrum.tolist())


def as_rows(spectrum: Spectrum) -> list[dict[str, Any]]:
    """JSON has no infinity, so the growth rate of λ = 0 is null, as is the period of a mean."""
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in spectrum.tolist()]
    rows = [row | {"period": _period(row["frequency"])} for row in rows]
    return [{k: value if isfinite(value) else None for k, value in row.items()} for row in rows]


def _period(frequency: float) -> float:
    return 1 / abs(frequency) if frequency else inf


def as_table(spectrum: Spectrum, unit: TimeUnit) -> str:
    cells = [["mode", "frequency", "period", *COLUMNS[2:6], "eigenvalue"]]
    long = unit.for_periods(map(_period, spectrum.frequency))
    for mode, frequency, growth, amplitude, dominance, residual, real, imag in spectrum.tolist():
        cells.append(
            [
                str(mode),
                f"{frequency:#.6g}" if frequency else "0",
                f"{_period(frequency) / long.size:#.4g}".rstrip(".") if frequency else "-",
                f"{growth:.2e}",
                f"{amplitude:#.4g}".rstrip("."),
                f"{dominance:#.4g}".rstrip("."),
                f"{residual:.1e}",
                f"{real:.5f}{imag:+.5f}i",
            ]
        )
    return _aligned(cells, ["", unit.frequency, long.time, unit.rate])


def tones_table(rows: Sequence[dict[str, Any]], unit: TimeUnit) -> str:
    cells, long = [list(TONE_COLUMNS)], unit.for_periods(row["period"] for row in rows)
    for row in rows:
        # As many digits as the error leaves.
        certain = log10(abs(row["frequency"]) / max(row["frequency_error"], 1e-300))
        digits = min(max(int(certain) + 2, 3), 8)
        cells.append(
            [
                f"{row['frequency']:#.{digits}g}".rstrip("."),
                f"{row['frequency_error']:.1e}",
                f"{row['period'] / long.size:#.{min(digits, 6)}g}".rstrip("."),
                f"{row['growth_rate']:.2e}",
                f"{row['growth_rate_error']:.1e}",
                f"{row['amplitude']:#.4g}".rstrip("."),
                row["kind"],
            ]
        )
    return _aligned(cells, [unit.frequency, unit.frequency, long.time, unit.rate, unit.rate])


def spod_table(rows: Iterable[Sequence[float]], unit: TimeUnit) -> str:
    cells = [[f"{frequency:.6g}", *(f"{each:.3e}" for each in rest)] for frequency, *rest in rows]
    return _aligned([list(SPOD_COLUMNS), *cells], [unit.frequency])


def _aligned(cells: list[list[str]], units: list[str]) -> str:
    """The first columns have `units`, which go below their names."""
    if any(units):
        cells.insert(1, units + [""] * (len(cells[0]) - len(units)))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "".join("  ".join(map(str.rjust, row, widths)).rstrip() + "\n" for row in cells)
