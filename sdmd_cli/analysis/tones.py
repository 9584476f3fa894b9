"""sdmd tones: the oscillations that are really in a record, and the findings, with commands."""

from dataclasses import dataclass, replace
from math import hypot, tau
from typing import Any

import numpy as np

from sdmd_cli.analysis.history import load_history
from sdmd_cli.analysis.mode_files import TONES, Decomposition, SnapshotWeights
from sdmd_cli.analysis.numbering import snapshot_numbers
from sdmd_cli.analysis.result import Run, StoredRun
from sdmd_cli.analysis.solve import require_sequence, surveyed
from sdmd_cli.columns import TONE_COLUMNS
from sdmd_cli.core.arrays import Array, row_norms
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.stream.engine import DEFAULT_MAX_RANK
from sdmd_cli.core.stream.history import History
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.core.tones.findings import Assessor, Finding
from sdmd_cli.core.tones.lines import Tone
from sdmd_cli.core.tones.model import Model
from sdmd_cli.quoting import quoted
from sdmd_cli.run.saved.metadata import RunMetadata, StreamOptions
from sdmd_cli.run.saved.schema import metadata_from_json
from sdmd_cli.solving import SolveOptions
from sdmd_cli.sources.protocol import ReadOptions

# A harmonic lies within so many errors of its multiple, or within this part of a frequency bin.
HARMONIC_ERRORS, HARMONIC_BINS = 3.0, 0.1
BY_CHANCE = 0.25  # the most probability with which any frequency would lie as near to a multiple
WEAKEST = 0.1  # of its harmonic's amplitude; a weaker tone is sooner a subharmonic
Row = dict[str, Any]


@dataclass(frozen=True)
class Tones:
    """A record's tones and findings; `rows` and `findings` are as the JSON has them."""

    rows: list[Row]
    findings: list[Row]
    tones: list[Tone]
    model: Model

    @property
    def history(self) -> History:
        """Return the snapshots that the tones are of, with any sketch as further coordinates."""
        return self.model.fit.samples.history

    def chosen(self, numbers: list[int]) -> "Tones":
        """Return only these rows, with `harmonic_of` counted among them."""
        places = {number: place for place, number in enumerate(numbers)}
        rows = [
            self.rows[n] | {"harmonic_of": places.get(self.rows[n]["harmonic_of"])} for n in numbers
        ]
        return replace(self, rows=rows, tones=[self.tones[n] for n in numbers])

    def shapes_in_basis(self) -> Array:
        """Return the tones' shapes in the basis, at norm 1 and with a fixed phase."""
        history = self.model.fit.samples.in_basis().history
        return history.shapes_in_basis(self._shapes * self._phases)

    def decomposition(self, run: Run) -> Decomposition:
        """Return the rows with their shapes, and how much of each lies in the basis."""
        names = [name for name in (*TONE_COLUMNS, "width") if name != "kind"]
        arrays = {name: np.array([row[name] for row in self.rows], float) for name in names}
        history, positions = (
            load_history(run, "sdmd tones", 3, with_sketch=True),
            self.history.positions,
        )
        weights = self.model.snapshot_weights(self.tones) * self._phases
        whole = weights @ history.whole().coordinates[np.searchsorted(history.positions, positions)]
        arrays["mode_frequency"] = arrays["frequency"]
        arrays["mode_captured"] = history.share_in_basis(whole / row_norms(whole)[:, None])
        by_snapshot = SnapshotWeights(positions, lambda rows: weights[:, rows.start : rows.stop])
        calendar = run.metadata.units.calendar
        attributes = {} if calendar is None else {"calendar": calendar}
        return Decomposition(TONES, self.shapes_in_basis(), arrays, by_snapshot, attributes)

    @property
    def _shapes(self) -> Array:
        return np.array([tone.shape for tone in self.tones], complex).reshape(-1, self.history.size)

    @property
    def _phases(self) -> Array:
        """Return a column of the factors that make each shape's largest coordinate positive."""
        largest = np.abs(self._shapes).argmax(axis=1, keepdims=True)
        return np.asarray(np.exp(-1j * np.angle(np.take_along_axis(self._shapes, largest, axis=1))))


def tones_in(run: Run, solution: Solution | None) -> Tones:
    """Find a run's tones, and judge its record and its solution.

    A solution with --control is of the system, not of the record, and is not judged.
    """
    require_sequence(run, "sdmd tones")
    metadata, dt = run.metadata, run.metadata.dt or 1.0
    samples, survey = surveyed(run, "sdmd tones")
    numbers = snapshot_numbers(metadata, run.factor.n_snapshots)
    assessor = Assessor(
        samples, metadata.solving, metadata.settings.max_rank, numbers, dt, metadata.units
    )
    with single_threaded_blas(), np.errstate(all="ignore"):
        model, tones, findings = assessor.assess(
            survey, None if metadata.solving.control else solution
        )
    if metadata.solving.control:  # the inputs would explain anything else
        findings = [each for each in findings if each.kind == "outliers"]
    listed = [{"kind": f.kind, "text": f.text, "command": _command(run, f)} for f in findings]
    fundamentals = _fundamentals(tones, model.fit.samples.duration)
    rows = [_row(t, dt) | {"harmonic_of": n} for t, n in zip(tones, fundamentals, strict=True)]
    return Tones(rows, listed, tones, model)


def _row(tone: Tone, dt: float) -> Row:
    """Return a tone in the user's units. A broad one's damping is that which its width implies."""
    frequency = tone.exponent.imag / (tau * dt)
    decay = tone.width / 2 if tone.width else -tone.exponent.real
    return {
        "frequency": frequency,
        "frequency_error": tone.frequency_error / (tau * dt),
        "period": 1 / abs(frequency),
        "growth_rate": tone.exponent.real / dt,
        "growth_rate_error": tone.growth_error / dt,
        "amplitude": tone.amplitude,
        "kind": "broad" if tone.width else "line",
        "width": tone.width / (tau * dt),
        "damping_ratio": decay / hypot(decay, tone.exponent.imag),
    }


def _fundamentals(tones: list[Tone], duration: float) -> list[int | None]:
    """Return for each tone the number of the lowest one of which it is a multiple, if any."""

    def is_multiple(tone: Tone, of: Tone) -> bool:
        base = abs(of.exponent.imag)
        multiple = round(abs(tone.exponent.imag) / base)
        error = hypot(tone.frequency_error, multiple * of.frequency_error)
        slack = max(HARMONIC_ERRORS * error, HARMONIC_BINS * tau / duration)
        is_telling = 2 * slack < BY_CHANCE * base and of.amplitude > WEAKEST * tone.amplitude
        return (
            multiple > 1 and is_telling and abs(abs(tone.exponent.imag) - multiple * base) < slack
        )

    rising = sorted(range(len(tones)), key=lambda number: abs(tones[number].exponent.imag))
    return [next((n for n in rising if is_multiple(tone, tones[n])), None) for tone in tones]


def _command(run: Run, finding: Finding) -> str | None:
    """Return the command line that cures a finding, or shows what to believe in its place.

    It starts from what the result holds, so it repeats the options that were only given now.
    """
    metadata = stored = run.metadata
    if isinstance(run, StoredRun):
        stored = metadata_from_json(run.checkpoint.metadata)
    dt = ["--dt", repr(metadata.given_dt)] if metadata.given_dt != stored.given_dt else []
    if finding.kind == "compression":
        stem = str(run.name.resolve()).removesuffix(".sdmd")
        if metadata.settings.reading.is_stream or len(metadata.merged) > 1:
            return None
        if finding.cure:
            return _run_again(metadata, stem)
        verb, flags = "tones", stored.solving.flags_for(metadata.solving)
        flags += ["-o", f"{stem}-tones.h5", "--reread"]
    elif finding.kind == "non_normal":
        verb, flags = (
            "spectrum",
            [*stored.solving.flags_for(metadata.solving), "--sort", "growth_rate"],
        )
    elif finding.cure and finding.kind != "broadband":
        verb = "resume" if metadata.complete else "spectrum"
        flags = stored.solving.flags_for(finding.cure)
    elif finding.cure and not metadata.has_uneven_times:
        chosen = replace(stored.solving, window=finding.cure.window, drop=finding.cure.drop)
        verb, flags = "spod", stored.solving.flags_for(chosen)
    else:
        return None
    return f"sdmd {verb} {quoted(run.name)} {quoted(*flags, *dt)}".rstrip()


def _run_again(metadata: RunMetadata, stem: str) -> str:
    """Return the run's own line, from the start of any --window, or else with twice the basis."""
    settings, solving = metadata.settings, metadata.solving
    if start := solving.window[0]:
        step, first = settings.reading.step, metadata.position.start
        start = first + -(-(start - first) // step) * step
        settings = replace(settings, reading=replace(settings.reading, start=start))
        drop = tuple(span for span in solving.drop if (span[0] or 0) >= start)
        solving, name = (
            replace(solving, window=(None, solving.window[1]), drop=drop),
            f"from-{start}",
        )
    else:
        settings = replace(settings, max_rank=2 * (settings.max_rank or 0))
        name = str(settings.max_rank)
    defaults = StreamOptions(ReadOptions(()), DEFAULT_MAX_RANK).by_flag()
    words = ["sdmd", "run", *settings.reading.inputs]
    for flag, value in replace(settings, delays=0).by_flag().items():
        if flag == "inputs" or value == defaults[flag]:
            continue
        if isinstance(value, dict):
            value = tuple(f"{name}={factor!r}" for name, factor in value.items())
        values = value if isinstance(value, tuple) else [value]
        words += [flag] if value is True else [word for v in values for word in (flag, str(v))]
    words += SolveOptions().flags_for(solving)
    words += ["--dt", repr(metadata.given_dt)] if metadata.given_dt else []
    return quoted(*words, "-o", f"{stem}-{name}.sdmd")
