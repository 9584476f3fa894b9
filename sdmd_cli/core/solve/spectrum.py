"""The spectrum: one row a mode, or for real data one row a conjugate pair."""

from typing import Any

import numpy as np

from sdmd_cli.columns import COLUMNS
from sdmd_cli.core.solve.solution import Solution

Spectrum = Any  # a numpy.recarray, whose stubs lose the columns at the first index


def spectrum_of(solution: Solution, dt: float) -> Spectrum:
    """The rows of spectrum.csv, in falling order of dominance."""
    modes = np.flatnonzero(solution.partner >= np.arange(solution.rank))
    eigenvalues = solution.eigenvalues[modes]
    with np.errstate(divide="ignore"):
        growth_rate = np.log(np.abs(eigenvalues)) / dt
    columns = [
        modes,
        np.angle(eigenvalues) / (2 * np.pi * dt),
        growth_rate,
        solution.amplitude[modes] * np.where(solution.partner[modes] == modes, 1, np.sqrt(2)),
        solution.dominance[modes],
        solution.residual[modes],
        eigenvalues.real,
        eigenvalues.imag,
    ]
    types = [(name, column.dtype) for name, column in zip(COLUMNS, columns, strict=True)]
    return np.rec.fromarrays(columns, dtype=types)
