"""sdmd spod: compute the spectral POD, and write its modes."""

from sdmd_cli.analysis.history import note_on_compression
from sdmd_cli.analysis.result import StoredRun
from sdmd_cli.analysis.saving import ModeOutput
from sdmd_cli.analysis.spod import SpodOptions, SpodResult, compute_spod
from sdmd_cli.console import Console


def run_spod(
    run: StoredRun, options: SpodOptions, output: ModeOutput | None, console: Console
) -> SpodResult:
    """Return the spectrum and its rows at --at or at the peaks. With -o, write their modes."""
    found = compute_spod(run, options)
    spectrum, history = found.spectrum, found.history
    count, spacing = spectrum.n_segments, spectrum.frequencies[1] - spectrum.frequencies[0]
    console.say(
        f"{count} {'segments' if count > 1 else 'segment'} of {spectrum.segments.length} "
        f"snapshots, so frequencies {spacing:.3g} apart."
    )
    if note := note_on_compression(run, history, "the energies lack"):
        console.note(note)
    if output:
        output.save(run, found.decomposition(), console)
    return found
