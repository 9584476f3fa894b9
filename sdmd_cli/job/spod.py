"""sdmd spod: compute the spectral POD, and write its modes."""

from dataclasses import dataclass
from pathlib import Path

from sdmd_cli.analysis.mode_files import save_modes
from sdmd_cli.analysis.outputs import warn_of_other_formats
from sdmd_cli.analysis.result import StoredRun
from sdmd_cli.analysis.spod import compute_spod
from sdmd_cli.console import Console
from sdmd_cli.core.solve.spod import Spod

NOTABLE_LOSS = 1e-3  # of the variance; less would not show in a plot of the total


@dataclass(frozen=True)
class SpodOptions:
    segment: int | None = None
    at: tuple[float, ...] = ()
    output: Path | None = None
    overwrite: bool = False


def run_spod(run: StoredRun, options: SpodOptions, console: Console) -> tuple[Spod, list[int]]:
    """Return the spectrum and its rows at --at or at the peaks. With -o, write their modes."""
    found = compute_spod(run, options.segment)
    rows = list(map(found.nearest_row, options.at)) or found.spectrum.peaks().tolist()
    count = found.spectrum.n_segments
    console.say(
        f"{count} {'segments' if count > 1 else 'segment'} of {found.segment} snapshots, so "
        f"frequencies {found.spacing:.3g} apart."
    )
    if found.lost_fraction > NOTABLE_LOSS:
        console.note(
            f"compression dropped {found.lost_fraction:.1%} of the variance, which total lacks"
        )
    if options.output:
        warn_of_other_formats(options.output, console)
        save_modes(options.output, run, found.decomposition(rows), options.overwrite)
    return found.spectrum, rows
