"""The spectral POD of a run, from its history."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdmd_cli.analysis.history import load_history
from sdmd_cli.analysis.mode_files import SPOD, Decomposition, SnapshotWeights
from sdmd_cli.analysis.result import Run
from sdmd_cli.analysis.solve import require_even_times, require_sequence
from sdmd_cli.analysis.ways_out import naming_flags
from sdmd_cli.columns import N_SPOD_ENERGIES
from sdmd_cli.core.solve.spod import Segments, Spod, default_segment
from sdmd_cli.core.stream.history import History
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import SdmdError, UsageError

Band = tuple[float, float]


@dataclass(frozen=True)
class SpodOptions:
    segment: int | None = None
    taper: str = "hann"
    overlap: float = 0.5
    at: tuple[float | Band, ...] = ()  # the frequencies of the modes; by default the peaks
    leading: int = 1  # modes at each of them


@dataclass(frozen=True)
class SpodResult:
    """A run's SPOD, and the rows of the spectrum whose modes were asked for."""

    spectrum: Spod
    rows: list[int]
    leading: int
    history: History

    def decomposition(self) -> Decomposition:
        """Return the whole spectrum, with the modes that were asked for."""
        spectrum, segments = self.spectrum, self.spectrum.segments
        with single_threaded_blas():
            modes = spectrum.modes(self.rows, self.leading)
        low, high = spectrum.bounds()
        arrays = {
            "frequency": spectrum.frequencies,
            "energy": spectrum.energies,
            "energy_low": low,
            "energy_high": high,
            "total": spectrum.total,
            "mode_frequency": spectrum.frequencies[modes.rows],
            "mode_index": modes.indices,
            "mode_captured": self.history.share_in_basis(modes.shapes),
            "coefficients": modes.coefficients,
        }
        attributes = {"segment": segments.length, "n_segments": spectrum.n_segments}
        about = attributes | {"taper": segments.taper, "overlap": segments.overlap}
        weights = SnapshotWeights(
            self.history.positions, modes.snapshot_weights, self.leading, modes.coefficients
        )
        return Decomposition(
            SPOD, self.history.shapes_in_basis(modes.shapes), arrays, weights, about
        )


def compute_spod(run: Run, options: SpodOptions) -> SpodResult:
    """Return the SPOD of the snapshots that the solving options choose."""
    require_sequence(run, "sdmd spod")
    require_even_times(run, "sdmd spod")
    # The history, and the transforms, which take as much again for each segment that overlaps.
    copies = 3 + 2 / (1 - options.overlap)
    history = load_history(run, "sdmd spod", copies, pair_blocks=1, with_sketch=True)
    if not history.coordinates.size:
        raise SdmdError(
            f"{run.name}: the snapshots are all zeros; check that this is the right field"
        )
    length, dt = options.segment or default_segment(history), run.metadata.dt or 1.0
    size = run.metadata.sketch_size
    n_sketched = size if history.remainder is not None and size < run.metadata.n_points else 0
    with single_threaded_blas(), naming_flags():
        segments = Segments(history.whole(), length, dt, options.taper, options.overlap)
        if options.leading > (most := min(len(segments.starts), segments.history.size)):
            raise UsageError(
                f"--leading {options.leading}: there are only {most} modes at each frequency, "
                "at most one for each segment; ask for fewer, or give a shorter --segment"
            )
        spectrum = Spod(segments, max(options.leading, N_SPOD_ENERGIES), n_sketched)
    rows = [row for each in options.at for row in _rows_at(spectrum, each)]
    return SpodResult(spectrum, rows or spectrum.peaks().tolist(), options.leading, history)


def _rows_at(spectrum: Spod, wanted: float | Band) -> Sequence[int]:
    """Return the row of the spectrum nearest to a frequency, or all rows within a band."""
    frequencies = spectrum.frequencies
    spacing = frequencies[1] - frequencies[0]
    if isinstance(wanted, tuple):
        slack = 1e-9 * spacing  # so that an end which is typed as it was printed is inside
        inside = (frequencies >= wanted[0] - slack) & (frequencies <= wanted[1] + slack)
        if inside.any():
            return list(map(int, np.flatnonzero(inside)))
        fault = f"{wanted[0]:g}:{wanted[1]:g} holds no frequency of"
    else:
        row = int(np.argmin(np.abs(frequencies - wanted)))
        if abs(frequencies[row] - wanted) <= spacing:
            return [row]
        fault = f"{wanted:g} is outside"
    raise UsageError(
        f"--at {fault} the spectrum, which goes from {frequencies[0]:g} to {frequencies[-1]:g} in "
        f"steps of {spacing:.3g}"
    )
