"""The spectrum, the tones and the SPOD as CSV, JSON rows and tables."""

from collections.abc import Iterable, Sequence
from math import isfinite, log10
from typing import Any

from sdmd_cli.columns import COLUMNS, SPOD_COLUMNS, TONE_COLUMNS
from sdmd_cli.core.solve.spectrum import Spectrum


def csv_text(columns: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """Python gives the shortest text that reads back as the same double."""
    return "".join(",".join(map(str, line)) + "\n" for line in [columns, *rows])


def as_csv(spectrum: Spectrum) -> str:
    return csv_text(COLUMNS, spectrum.tolist())


def as_rows(spectrum: Spectrum) -> list[dict[str, Any]]:
    """JSON has no infinity, so the growth rate of λ = 0 is null."""
    return [
        {name: value if isfinite(value) else None for name, value in zip(COLUMNS, row, strict=True)}
        for row in spectrum.tolist()
    ]


def as_table(spectrum: Spectrum) -> str:
    cells = [[*COLUMNS[:6], "eigenvalue"]]
    for mode, frequency, growth, amplitude, dominance, residual, real, imag in spectrum.tolist():
        cells.append(
            [
                str(mode),
                f"{frequency:#.6g}" if frequency else "0",
                f"{growth:.2e}",
                f"{amplitude:#.4g}".rstrip("."),
                f"{dominance:#.4g}".rstrip("."),
                f"{residual:.1e}",
                f"{real:.5f}{imag:+.5f}i",
            ]
        )
    return _aligned(cells)


def tones_table(rows: Sequence[dict[str, Any]]) -> str:
    cells = [list(TONE_COLUMNS)]
    for row in rows:
        # As many digits as the error leaves.
        certain = log10(abs(row["frequency"]) / max(row["frequency_error"], 1e-300))
        digits = min(max(int(certain) + 2, 3), 8)
        cells.append(
            [
                f"{row['frequency']:#.{digits}g}".rstrip("."),
                f"{row['frequency_error']:.1e}",
                f"{row['period']:#.{min(digits, 6)}g}".rstrip("."),
                f"{row['growth_rate']:.2e}",
                f"{row['growth_rate_error']:.1e}",
                f"{row['amplitude']:#.4g}".rstrip("."),
                row["kind"],
            ]
        )
    return _aligned(cells)


def spod_table(rows: Iterable[Sequence[float]]) -> str:
    cells = [[f"{frequency:.6g}", *(f"{each:.3e}" for each in rest)] for frequency, *rest in rows]
    return _aligned([list(SPOD_COLUMNS), *cells])


def _aligned(cells: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "".join("  ".join(map(str.rjust, row, widths)) + "\n" for row in cells)
