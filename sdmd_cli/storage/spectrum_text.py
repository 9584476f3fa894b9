"""The spectrum as CSV, JSON rows and a table."""

from math import isfinite
from typing import Any

from sdmd_cli.columns import COLUMNS
from sdmd_cli.core.solve.spectrum import Spectrum


def as_csv(spectrum: Spectrum) -> str:
    """Python's repr gives the shortest text that reads back as the same double."""
    lines = [COLUMNS, *(map(repr, row) for row in spectrum.tolist())]
    return "".join(",".join(line) + "\n" for line in lines)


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
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "".join("  ".join(map(str.rjust, row, widths)) + "\n" for row in cells)
