"""sdmd tones: find the oscillations in a record, and write their shapes."""

from dataclasses import dataclass
from math import inf

from sdmd_cli.analysis.history import require_history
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
    """Return all tones and the findings. With -o, write the shapes of the rows that are printed."""
    require_history(run, "sdmd tones")
    try:
        solution = solve_run(run)
    except RankError as error:
        solution = None
        console.note(f"there is no spectrum to compare with: {error}")
    tones = tones_in(run, solution)
    if output:
        frequencies = enumerate(row["frequency"] for row in tones.rows)
        in_band = [at for at, each in frequencies if options.fmin <= each <= options.fmax]
        found = tones.decomposition(in_band[: options.top], run.metadata.units)
        output.save(run, found, console)
    return tones
