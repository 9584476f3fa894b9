"""sdmd tones: find the oscillations in a record, and write their shapes."""

from dataclasses import dataclass
from math import inf

from sdmd_cli.analysis.history import note_on_compression, require_history
from sdmd_cli.analysis.result import StoredRun
from sdmd_cli.analysis.saving import ModeOutput
from sdmd_cli.analysis.solve import solve_run
from sdmd_cli.analysis.tones import Tones, tones_in
from sdmd_cli.console import Console
from sdmd_cli.errors import RankError


@dataclass(frozen=True)
class ToneOptions:
    top: int | None = None
    fmin: float = -inf
    fmax: float = inf


def run_tones(
    run: StoredRun, options: ToneOptions, output: ModeOutput | None, console: Console
) -> Tones:
    """Return the findings, and the tones that are asked for. With -o, write their shapes."""
    require_history(run, "sdmd tones")
    try:
        solution = solve_run(run)
    except RankError as error:
        solution = None
        console.note(f"there is no spectrum to compare with: {error}")
    tones = tones_in(run, solution)
    if note := note_on_compression(run, tones.history, "the tones are found without"):
        console.note(note)
    frequencies = enumerate(row["frequency"] for row in tones.rows)
    in_band = [at for at, each in frequencies if options.fmin <= each <= options.fmax]
    tones = tones.chosen(in_band[: options.top])
    if output:
        output.save(run, tones.decomposition(run), console)
    return tones
