"""Mode sets, which `plot` and `export` take: one kind each for DMD, POD, SPOD and tones."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sdmd_cli.analysis.mode_files import POD, POORLY_CAPTURED, SPOD, TONES, ModeFile, is_mode_file
from sdmd_cli.analysis.opening import open_result
from sdmd_cli.analysis.outputs import claimed_files
from sdmd_cli.analysis.result import Pieces, Result, StoredResult
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.tiles import cut
from sdmd_cli.errors import ReadError, SdmdError
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.solving import Overrides
from sdmd_cli.space.fields import Field
from sdmd_cli.units import TimeUnit

if TYPE_CHECKING:
    from sdmd_cli.analysis.tones import Tones

NOT_THE_TONES = {"misfit", "broadband", "drift", "changes", "outliers", "jumps"}  # findings
NEUTRAL = 1e-2  # a mode that changes by less than this over the record neither grows nor decays


class Quantity(NamedTuple):
    """A number for each mode of a set, with its units in the CF conventions' spelling."""

    name: str
    values: Array
    units: str
    description: str


class ModeSet(ABC):
    """Shapes on fields, each with a label, a weight and perhaps a frequency."""

    title: str
    path: Path  # of the result directory or the file
    fields: tuple[Field, ...]
    select: str | None  # the run's --select
    unit: TimeUnit  # as stored
    rounding: float  # the relative precision of the run's input
    weights: Array  # by which the modes are ranked
    leading: list[int]  # the modes to show by default, in order
    frequencies: Array | None = None  # in cycles per stored unit of time
    metadata: RunMetadata | None = None  # if the modes come from the run itself
    bytes_per_point = 0  # what `read` holds beside the pieces

    @abstractmethod
    def label(self, mode: int) -> str:
        """Return the text that names a mode in a figure."""

    @abstractmethod
    def quantities(self) -> list[Quantity]:
        """Return what is known of each mode beside its shape, such as its frequency and weight."""

    @abstractmethod
    def ranges(self) -> Iterator[range]:
        """Yield the ranges of points in which the modes are stored."""

    @abstractmethod
    def read(self, numbers: list[int], stored: range, width: int) -> Pieces:
        """Yield these modes' values within one of the `ranges`, `width` points at a time."""

    @abstractmethod
    def claiming(
        self, outputs: list[Path], overwrite: bool, inputs: list[str]
    ) -> AbstractContextManager[None]:
        """Lock the outputs, none of which may be among `inputs` or the modes' own files."""

    def caveat(self, mode: int) -> str:
        """Return a few words on why a mode's shape is not to be trusted, if it is not."""
        return ""

    def believed(self, console: Console) -> "ModeSet":
        """Return the set to draw by default: this one, unless the findings say otherwise."""
        return self

    def cycles(self) -> Array:
        """Return the signed number of periods in the record. A tone or SPOD mode counts as ±1."""
        return (
            np.zeros(len(self.weights)) if self.frequencies is None else np.sign(self.frequencies)
        )

    @property
    def display_unit(self) -> TimeUnit:
        """Return the unit of time for a figure: days or years, if the times are dates."""
        frequencies = () if self.frequencies is None else self.frequencies
        return self.unit.for_periods(1 / each for each in frequencies if each)

    def _tone_label(self, mode: int, row: dict[str, Any]) -> str:
        """Return the label of a tone, from what is known of its row in `sdmd tones`."""
        assert self.frequencies is not None
        kind, frequency = (
            "Broad tone" if row["width"] else "Tone",
            self._frequency_text(self.frequencies[mode]),
        )
        if (fundamental := row.get("harmonic_of")) is not None:
            frequency += f", harmonic of {fundamental}"
        return f"{kind} {mode}, {frequency}, amplitude {self.weights[mode]:.3g}"

    def _frequency_text(self, frequency: float) -> str:
        """Return "f = …" in the display unit, and the period too if the times are dates."""
        unit = self.display_unit
        frequency *= unit.size
        text = f"f = {frequency + 0.0:.4g}"
        if frequency and unit.name:
            text += f" {frequency_unit(unit)}"
        if frequency and unit.calendar is not None:
            text += f", period {1 / abs(frequency):.4g} {unit.time}"
        return text


class DmdModes(ModeSet):
    """The dynamic modes of a result, which are computed from its checkpoint."""

    title = "Dynamic modes"
    frequencies: Array

    def __init__(self, result: StoredResult, named: Path | None) -> None:
        self.result, self.metadata = result, result.metadata
        self.fields, self.unit = result.metadata.fields, result.metadata.units
        self.select, self.rounding = self.metadata.settings.reading.select, result.factor.precision
        self.coordinates = result.solution.mode_coordinates
        self.weights, self.leading = result.solution.dominance, result.spectrum.mode.tolist()
        self.frequencies, self._growth_rates = _dmd_rates(result)
        matrices = result.checkpoint.matrices.values()
        self.bytes_per_point = sum(each.n_rows * each.dtype.itemsize for each in matrices)
        if named is None:
            self.path = result.name if result.name.is_dir() else Path(self.metadata.output)
        else:
            self.path = named.parent if named.name in ("modes.h5", "checkpoint.h5") else named

    @cached_property
    def tones(self) -> "Tones | SdmdError":
        """Return the record's tones and findings, or why they cannot be had."""
        from sdmd_cli.analysis.tones import tones_in  # late, as `export` has no use for it

        try:
            return tones_in(self.result, self.result.solution)
        except ReadError:
            raise
        except SdmdError as error:
            return error
        finally:
            self.result.surveys.clear()

    def believed(self, console: Console) -> ModeSet:
        if isinstance(self.tones, SdmdError) or self.result.metadata.solving.control:
            return self
        kinds = {finding["kind"] for finding in self.tones.findings}
        if "non_normal" in kinds:
            console.note("the largest modes cancel each other, so the least stable ones are drawn")
            self.leading.sort(key=lambda mode: -self._growth_rates[mode])
        elif self.tones.rows and kinds & NOT_THE_TONES:
            console.note(
                "the DMD modes are not the tones (see sdmd tones), so the tones' shapes are drawn; "
                "--modes draws DMD modes"
            )
            return BelievedTones(self, self.tones)
        return self

    def label(self, mode: int) -> str:
        solution, unit = self.result.solution, self.display_unit
        frequency, growth_rate = self.frequencies[mode], self._growth_rates[mode]
        change = (abs(solution.eigenvalues[mode]) - 1) * solution.weight
        if abs(change) < NEUTRAL:
            course = "neutral" if frequency else "steady"
        elif frequency and change < -1:  # it dies within the record
            course = f"life {float(f'{abs(frequency / growth_rate):.2g}'):g} periods"
        else:
            course = f"growth {growth_rate * unit.size:.2g}{unit.per}"
        return f"Mode {mode}, {self._frequency_text(frequency)}, {course}"

    def quantities(self) -> list[Quantity]:
        return dmd_quantities(self.result)

    def cycles(self) -> Array:
        solution = self.result.solution
        return np.asarray(np.angle(solution.eigenvalues) / (2 * np.pi) * solution.n_pairs)

    def ranges(self) -> Iterator[range]:
        return self.result.checkpoint.point_ranges()

    def read(self, numbers: list[int], stored: range, width: int) -> Pieces:
        return self.result.expanded(self.coordinates[numbers], stored, width)

    def claiming(
        self, outputs: list[Path], overwrite: bool, inputs: list[str]
    ) -> AbstractContextManager[None]:
        return claimed_files(outputs, self.result, overwrite, inputs)


class BelievedTones(DmdModes):
    """The shapes of a result's tones, in place of DMD modes that the findings speak against."""

    def __init__(self, dmd: DmdModes, tones: "Tones") -> None:
        vars(self).update({name: each for name, each in vars(dmd).items() if name != "tones"})
        self.dmd, self.rows, self.coordinates = dmd, tones.rows, tones.shapes_in_basis()
        self.frequencies, self.weights = (
            np.array([row[name] for row in tones.rows]) for name in ("frequency", "amplitude")
        )
        self.leading = list(range(len(tones.rows)))

    def label(self, mode: int) -> str:
        return self._tone_label(mode, self.rows[mode])

    def cycles(self) -> Array:
        return ModeSet.cycles(self)


class FileModes(ModeSet):
    """The modes in a file of `sdmd pod`, `sdmd spod` or `sdmd tones`."""

    def __init__(self, file: ModeFile) -> None:
        self.file, self.path, self.arrays = file, file.path, file.arrays
        self.fields, self.select = file.fields, file.select
        self.unit, self.rounding = file.unit, file.rounding
        self.leading = list(range(file.n_modes))
        self.frequencies = file.arrays.get("mode_frequency")

    def caveat(self, mode: int) -> str:
        if self.file.is_reread or not self.file.captured[mode] < POORLY_CAPTURED:
            return ""
        return f"only {self.file.captured[mode]:.0%} of the shape, see --reread"

    def ranges(self) -> Iterator[range]:
        return self.file.ranges()

    def read(self, numbers: list[int], stored: range, width: int) -> Pieces:
        return ((points, self.file.read_modes(points, numbers)) for points in cut(stored, width))

    def claiming(
        self, outputs: list[Path], overwrite: bool, inputs: list[str]
    ) -> AbstractContextManager[None]:
        return claimed_files(outputs, None, overwrite, [str(self.path), *inputs])


class PodModes(FileModes):
    """POD modes, weighted by their singular values. They have no frequency."""

    title = "POD modes"

    def __init__(self, file: ModeFile) -> None:
        super().__init__(file)
        self.weights = file.arrays["singular_values"]

    def label(self, mode: int) -> str:
        relative = self.weights / self.weights[0]
        fraction = self.file.captured_energy * relative[mode] ** 2 / np.sum(relative**2)
        return f"Mode {mode}, {100 * fraction:.3g}% of the energy"

    def quantities(self) -> list[Quantity]:
        return [Quantity("singular_value", self.weights, "", "norm of the mode's coefficients")]


class SpodModes(FileModes):
    """The leading SPOD modes at some frequencies, weighted by their energies."""

    title = "Spectral POD modes"
    frequencies: Array

    def __init__(self, file: ModeFile) -> None:
        super().__init__(file)
        rows = [np.argmin(np.abs(file.arrays["frequency"] - each)) for each in self.frequencies]
        self.weights = file.arrays["energy"][rows, file.indices]
        self._totals = file.arrays["total"][rows]

    def label(self, mode: int) -> str:
        fraction = self.weights[mode] / (self._totals[mode] or 1)
        frequency = self._frequency_text(self.frequencies[mode])
        place = f" (energy {self.file.indices[mode] + 1})" if self.file.indices.any() else ""
        return f"Mode {mode}, {frequency}{place}, {fraction:.0%} of its total"

    def quantities(self) -> list[Quantity]:
        energy = Quantity("energy", self.weights, "", "spectral density in the mode")
        return [*_rate_quantities(self.unit, self.frequencies), energy]


class ToneModes(FileModes):
    """The shapes of tones, weighted by their amplitudes."""

    title = "Shapes of tones"
    frequencies: Array

    def __init__(self, file: ModeFile) -> None:
        super().__init__(file)
        self.weights = file.arrays["amplitude"]

    def label(self, mode: int) -> str:
        return self._tone_label(mode, {"width": self.arrays["width"][mode]})

    def quantities(self) -> list[Quantity]:
        rates = _rate_quantities(self.unit, self.frequencies, self.arrays["growth_rate"])
        return [*rates, Quantity("amplitude", self.weights, "", "root mean square of the norm")]


_FILE_KINDS: dict[str, Callable[[ModeFile], ModeSet]]
_FILE_KINDS = {POD: PodModes, SPOD: SpodModes, TONES: ToneModes}


def open_mode_set(path: Path | None, memory: int | None, console: Console) -> ModeSet:
    """Open a file of modes or a result; by default the newest result here."""
    if path is None or not is_mode_file(path):
        return DmdModes(open_result(path, console, Overrides(memory=memory)), path)
    file = ModeFile(path)
    if not file.n_modes:
        raise SdmdError(f"{path} holds no modes, as {file.format} listed none; see its findings")
    return _FILE_KINDS[file.format](file)


def dmd_quantities(result: Result) -> list[Quantity]:
    """Return for every mode of a result what spectrum.csv and modes.h5 say of it."""
    metadata, solution = result.metadata, result.solution
    units = {each.labels.units for each in metadata.fields}
    own = units.pop() if len(units) == 1 and not metadata.settings.is_weighted else ""
    pairs = np.where(solution.partner == np.arange(solution.rank), 1, np.sqrt(2))
    eigenvalues, initial, final = (
        each.astype(complex) for each in (solution.eigenvalues, solution.initial, solution.final)
    )
    return [
        *_rate_quantities(metadata.units, *_dmd_rates(result)),
        Quantity(
            "amplitude", solution.amplitude * pairs, own, "root mean square of the coefficient"
        ),
        Quantity("dominance", solution.dominance, own, "amplitude, marked down for a short life"),
        Quantity("residual", solution.residual, "1", "relative error of a step"),
        Quantity("eigenvalue", eigenvalues, "1", "factor from one snapshot to the next"),
        Quantity("initial", initial, own, "coefficient at the first snapshot"),
        Quantity("final", final, own, "coefficient at the last snapshot"),
    ]


def _dmd_rates(result: Result) -> tuple[Array, Array]:
    """Return each mode's frequency and growth rate, per stored unit of time."""
    with np.errstate(divide="ignore"):
        exponents = np.log(result.solution.eigenvalues.astype(complex))
    dt = result.metadata.dt or 1.0
    return exponents.imag / (2 * np.pi * dt), exponents.real / dt


def _rate_quantities(
    unit: TimeUnit, frequencies: Array, growth_rates: Array | None = None
) -> list[Quantity]:
    """Return the frequencies, the periods and any growth rates, with their units."""
    time, rate = cf_units(unit)
    per, counted = (" per snapshot", " in snapshots") if unit.name is None else ("", "")
    periods = 1 / np.abs(np.where(frequencies == 0, np.nan, frequencies))
    found = [
        Quantity("frequency", frequencies, rate, f"frequency in cycles{per}"),
        Quantity("period", periods, time, f"period{counted}"),
    ]
    if growth_rates is not None:
        found.append(Quantity("growth_rate", growth_rates, rate, f"growth rate{per}"))
    return found


def cf_units(unit: TimeUnit) -> tuple[str, str]:
    """Return CF's units of a period and of a rate; singular, so that xarray keeps plain numbers."""
    if unit.name is None:
        return "1", "1"
    return unit.singular, f"{unit.singular}-1" if unit.singular.isalpha() else unit.rate


def frequency_unit(unit: TimeUnit) -> str:
    """Return "Hz" or words such as "cycles per day"; nothing if the unit has no name."""
    if unit.frequency == "Hz":
        return "Hz"
    return f"cycles per {unit.singular}" if unit.singular else ""
