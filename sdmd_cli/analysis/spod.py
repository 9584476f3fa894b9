"""The spectral POD of a run, from its history."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdmd_cli.analysis.history import load_history
from sdmd_cli.analysis.mode_files import SPOD, Decomposition
from sdmd_cli.analysis.result import Run
from sdmd_cli.analysis.solve import require_even_times, require_sequence
from sdmd_cli.analysis.ways_out import naming_flags
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.spod import Spod, default_segment, spod_of
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import SdmdError, UsageError


@dataclass(frozen=True)
class SpodResult:
    """A run's SPOD, with what it takes to get the modes in the basis."""

    spectrum: Spod
    segment: int
    to_basis: Array
    lost_fraction: float  # of the variance, that compression dropped

    @property
    def spacing(self) -> float:
        """Return the step from one frequency to the next."""
        return float(self.spectrum.frequencies[1] - self.spectrum.frequencies[0])

    def nearest_row(self, frequency: float) -> int:
        """Return the row of the spectrum at this frequency; refuse one outside the spectrum."""
        frequencies = self.spectrum.frequencies
        row = int(np.argmin(np.abs(frequencies - frequency)))
        if not abs(frequencies[row] - frequency) <= self.spacing:
            raise UsageError(
                f"--at {frequency:g} is outside the spectrum, which goes from "
                f"{frequencies[0]:g} to {frequencies[-1]:g}"
            )
        return row

    def decomposition(self, rows: Sequence[int]) -> Decomposition:
        """Return the whole spectrum, with the leading mode of each of these rows."""
        spectrum = self.spectrum
        arrays = {
            "frequency": spectrum.frequencies,
            "energy": spectrum.energies,
            "total": spectrum.total,
            "mode_frequency": spectrum.frequencies[list(rows)],
        }
        attributes = {"segment": self.segment, "n_segments": spectrum.n_segments}
        return Decomposition(SPOD, spectrum.modes[list(rows)] @ self.to_basis, arrays, attributes)


def compute_spod(run: Run, segment: int | None) -> SpodResult:
    """Return the SPOD of the snapshots that the solving options choose, in segments this long."""
    require_sequence(run, "sdmd spod")
    require_even_times(run, "sdmd spod")
    history = load_history(run, "sdmd spod", copies=7, pair_blocks=1)
    if not history.coordinates.size:
        raise SdmdError(
            f"{run.name}: the snapshots are all zeros; check that this is the right field"
        )
    segment = segment or default_segment(history)
    with single_threaded_blas(), naming_flags():
        spectrum = spod_of(history, segment, run.metadata.dt or 1.0)
    lost, kept = history.lost.mean(), history.coordinates.var(axis=0).sum()
    return SpodResult(spectrum, segment, history.to_basis, lost / (lost + kept) if lost else 0.0)
