"""sdmd tones: the oscillations that are really in a record, and the findings, with commands."""

from dataclasses import dataclass, replace
from math import tau
from typing import Any

import numpy as np

from sdmd_cli.analysis.mode_files import TONES, Decomposition, SnapshotWeights
from sdmd_cli.analysis.numbering import snapshot_numbers
from sdmd_cli.analysis.result import Run, StoredRun
from sdmd_cli.analysis.solve import require_sequence, surveyed
from sdmd_cli.columns import TONE_COLUMNS
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.stream.history import History
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.core.tones.estimates import Tone
from sdmd_cli.core.tones.findings import Assessor, Finding
from sdmd_cli.quoting import quoted
from sdmd_cli.run.saved.metadata import RunMetadata, StreamOptions
from sdmd_cli.run.saved.schema import metadata_from_json
from sdmd_cli.solving import SolveOptions
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.units import TimeUnit


@dataclass(frozen=True)
class Tones:
    """As the JSON has them."""

    rows: list[dict[str, Any]]
    findings: list[dict[str, Any]]
    history: History
    shapes: list[Array]  # one for each row, in the history's coordinates

    def decomposition(self, rows: list[int], unit: TimeUnit) -> Decomposition:
        """Return these rows with their shapes, each with its largest coordinate positive."""
        shapes = np.zeros((len(rows), len(self.history.to_basis)), complex)
        for target, shape in zip(shapes, (self.shapes[row] for row in rows), strict=True):
            target[:] = shape * np.exp(-1j * np.angle(shape[np.argmax(np.abs(shape))]))
        names = [name for name in (*TONE_COLUMNS, "width") if name != "kind"]
        arrays = {name: np.array([self.rows[row][name] for row in rows], float) for name in names}
        arrays["mode_frequency"] = arrays["frequency"]
        attributes = {} if unit.calendar is None else {"calendar": unit.calendar}
        arrays["mode_captured"] = self.history.share_in_basis(shapes)
        weights = SnapshotWeights(self.history.positions, lambda rows: np.zeros(0))
        return Decomposition(TONES, shapes @ self.history.to_basis, arrays, weights, attributes)


def tones_in(run: Run, solution: Solution | None) -> Tones:
    """A solution with --control is of the system, not of the record, and is not judged."""
    require_sequence(run, "sdmd tones")
    metadata, dt = run.metadata, run.metadata.dt or 1.0
    samples, survey = surveyed(run, "sdmd tones")
    numbers = snapshot_numbers(metadata, run.factor.n_snapshots)
    assessor = Assessor(
        samples, metadata.solving, metadata.settings.max_rank, numbers, dt, metadata.units
    )
    with single_threaded_blas(), np.errstate(all="ignore"):
        tones, findings = assessor.assess(survey, None if metadata.solving.control else solution)
    if metadata.solving.control:  # the inputs would explain anything else
        findings = [each for each in findings if each.kind == "outliers"]
    listed = [{"kind": f.kind, "text": f.text, "command": _command(run, f)} for f in findings]
    rows = [_row(tone, dt) for tone in tones]
    return Tones(rows, listed, samples.history, [tone.shape for tone in tones])


def _row(tone: Tone, dt: float) -> dict[str, Any]:
    frequency = tone.exponent.imag / (tau * dt)
    return {
        "frequency": frequency,
        "frequency_error": tone.frequency_error / (tau * dt),
        "period": 1 / abs(frequency),
        "growth_rate": tone.exponent.real / dt,
        "growth_rate_error": tone.growth_error / dt,
        "amplitude": tone.amplitude,
        "kind": "broad" if tone.width else "line",
        "width": tone.width / (tau * dt),
    }


def _command(run: Run, finding: Finding) -> str | None:
    """It starts from what the result holds, so it repeats the options that were only given now."""
    metadata = stored = run.metadata
    if isinstance(run, StoredRun):
        stored = metadata_from_json(run.checkpoint.metadata)
    dt = ["--dt", repr(metadata.given_dt)] * (metadata.given_dt != stored.given_dt)
    if finding.cure and finding.kind != "broadband":
        verb = "resume" if metadata.complete else "spectrum"
        flags = stored.solving.flags_for(finding.cure)
    elif finding.cure and not metadata.has_uneven_times:
        chosen = replace(stored.solving, window=finding.cure.window, drop=finding.cure.drop)
        verb, flags = "spod", stored.solving.flags_for(chosen)
    elif finding.kind == "compression":
        return _run_again(metadata, f"{str(run.name.resolve()).removesuffix('.sdmd')}")
    else:
        return None
    return f"sdmd {verb} {quoted(run.name)} {quoted(*flags, *dt)}".rstrip()


def _run_again(metadata: RunMetadata, stem: str) -> str | None:
    """The run's own line, with twice the directions and a result directory of its own."""
    settings = metadata.settings
    if settings.reading.is_stream or len(metadata.merged) > 1:
        return None
    max_rank = 2 * (settings.max_rank or 0)
    defaults = StreamOptions(ReadOptions(()), None).by_flag()
    words = ["sdmd", "run", *settings.reading.inputs]
    for flag, value in replace(settings, max_rank=max_rank, delays=0).by_flag().items():
        if flag == "inputs" or value == defaults[flag]:
            continue
        if isinstance(value, dict):
            value = tuple(f"{name}={factor!r}" for name, factor in value.items())
        values = value if isinstance(value, tuple) else [value]
        words += [flag] if value is True else [word for v in values for word in (flag, str(v))]
    words += SolveOptions().flags_for(metadata.solving)
    words += ["--dt", repr(metadata.given_dt)] * bool(metadata.given_dt)
    return quoted(*words, "-o", f"{stem}-{max_rank}.sdmd")
