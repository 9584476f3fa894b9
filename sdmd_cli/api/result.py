"""A solved run, for Python: fresh from a `StreamingDMD`, or opened from its files."""

import functools
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from os import PathLike
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from sdmd_cli.analysis.history import note_on_compression
from sdmd_cli.analysis.opening import open_run
from sdmd_cli.analysis.pod import load_pod_history, pod_decomposition
from sdmd_cli.analysis.result import Expander, Result, StoredResult
from sdmd_cli.analysis.solve import solve_run
from sdmd_cli.analysis.spod import compute_spod
from sdmd_cli.api.arguments import as_path, is_integer
from sdmd_cli.api.input_warnings import Warner
from sdmd_cli.api.options import Solving, applied, spod_options
from sdmd_cli.columns import TONE_COLUMNS
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.solution import Spectrum
from sdmd_cli.errors import SdmdError, SdmdWarning, UsageError, retried_if_stale
from sdmd_cli.solving import Overrides, RankRequest

if TYPE_CHECKING:
    from sdmd_cli.analysis.mode_files import Decomposition
    from sdmd_cli.analysis.tones import Tones


class Finding(NamedTuple):
    kind: str
    text: str
    command: str | None  # that cures it


@dataclass(frozen=True, repr=False)
class DMDResult:
    """x_t ≈ offset + Σ initial_j · modes_j · eigenvalues_jᵗ, as in modes.h5 and spectrum.csv.

    With several fields, a snapshot is all of them flattened, one after another.
    """

    eigenvalues: Array  # (r,)
    modes: Array  # (r, *snapshot shape), each of norm 1
    spectrum: Spectrum  # a record array with the columns of spectrum.csv
    initial: Array  # (r,)
    final: Array  # (r,)
    offset: Array | None  # snapshot shape; with center=True only
    singular_values: Array
    rank: int
    captured_energy: float

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Read `modes` or `offset` when it is first asked for."""
            if name not in ("modes", "offset") or "_expand" not in vars(self):
                raise AttributeError(f"a DMDResult has no attribute {name!r}")
            solution = self._run.solution
            coordinates = getattr(solution, f"{name.rstrip('s')}_coordinates")
            vars(self)[name] = None if coordinates is None else self._vectors(coordinates)
            return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        """Return the arrays alone, so that a copy has no tie to the run's files."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __repr__(self) -> str:
        leading = [f"{each:.4g}" for each in self.spectrum.frequency if each][:3]
        text = f"rank {self.rank}, {self.captured_energy:.2%} of the energy"
        if run := vars(self).get("_result"):
            text += f" of {run.solution.n_snapshots:,} snapshots"
            leading[-1:] = [each + run.metadata.units.per for each in leading[-1:]]
        if leading:
            text += f"; frequencies {', '.join(leading)}"
        return f"<DMDResult: {text}>"

    @property
    def dt(self) -> float:
        return self._run.metadata.dt or 1.0

    @property
    def time_unit(self) -> str:
        """The unit of dt, if it is known; frequencies are in cycles for each."""
        return self._run.metadata.unit

    @property
    def gains(self) -> Array | None:
        """The gains (r, inputs) of `control`: c_t+1 = λ c_t + gains u_t."""
        return self._run.solution.gains

    @property
    def tones(self) -> Spectrum:
        """The oscillations that are really in the record: a record array, as `sdmd tones` lists."""
        names = [*TONE_COLUMNS, "width"]
        types = [(name, "U5" if name == "kind" else float) for name in names]
        rows = [tuple(row[name] for name in names) for row in self._checked.rows]
        return np.array(rows, types).view(np.recarray)

    @property
    def findings(self) -> list[Finding]:
        """What is wrong with the record or its spectrum; empty if nothing is."""
        has_files = isinstance(self._run, StoredResult)
        return [
            Finding(each["kind"], each["text"], each["command"] if has_files else None)
            for each in self._checked.findings
        ]

    def mode(self, number: int, field: str | None = None) -> Array:
        """Return one mode, without reading the others; with `field`, in that field's shape."""
        if not is_integer(number) or not -self.rank <= number < self.rank:
            raise UsageError(
                f"there is no mode number {number!r}; this result has 0 to {self.rank - 1}"
            )
        if "modes" in vars(self):
            values: Array = self.modes[number]
        else:
            values = self._vectors(self._run.solution.mode_coordinates[number])
        if field is None:
            return values
        by_field = self._by_field(values.reshape(1, -1))
        if not isinstance(field, str) or field not in by_field:
            raise UsageError(f"there is no field {field!r}; this result has {', '.join(by_field)}")
        return np.asarray(by_field[field][0])

    def spod(
        self,
        segment: int | None = None,
        *,
        at: Any = None,
        leading: int = 1,
        taper: str = "hann",
        overlap: float = 0.5,
    ) -> SimpleNamespace:
        """Return the spectral POD: `modes`, and the arrays that `sdmd spod -o` writes.

        `at` is a frequency, several, a band as slice(low, high), or "all"; by default the peaks.
        """
        found = compute_spod(self._run, spod_options(segment, at, leading, taper, overlap))
        if note := note_on_compression(self._run, found.history, "the energies lack"):
            warnings.warn(note, SdmdWarning, stacklevel=2)
        return self._as_namespace(found.decomposition())

    def pod(
        self,
        rank: RankRequest | None = None,
        *,
        energy: float | None = None,
        center: bool | None = None,
    ) -> SimpleNamespace:
        """Return the POD: `modes`, `offset`, and the arrays that `sdmd pod` writes."""
        options: Solving = (
            {"energy": energy} if center is None else {"energy": energy, "center": center}
        )
        rank = "all" if rank is None and energy is None else rank
        run = replace(self._run, metadata=applied(self._run.metadata, None, rank, options)[0])
        return self._as_namespace(pod_decomposition(run, load_pod_history(run)))

    def _as_namespace(self, found: "Decomposition") -> SimpleNamespace:
        """Return what a file of modes would hold, with the modes in a snapshot's shape."""
        offset = None if found.offset is None else self._vectors(found.offset)
        modes = self._vectors(found.modes)
        return SimpleNamespace(modes=modes, offset=offset, **found.arrays, **found.attributes)

    def to_xarray(self) -> Any:
        """Return a Dataset of all modes on the input's coordinates. Needs the xarray extra."""
        try:
            import xarray
        except ImportError:
            raise SdmdError(
                "to_xarray needs xarray; install the xarray extra: pip install 'sdmd-cli[xarray]'"
            ) from None
        from sdmd_cli.analysis.mode_sets import dmd_quantities
        from sdmd_cli.output import labelled

        metadata = self._run.metadata
        along, known = labelled.along_modes(dmd_quantities(self._run), list(range(self.rank)))
        space = labelled.Space({each.name for each in along + known})
        names = [space.new_name(each.name) for each in metadata.fields]
        modes, data = self._by_field(self.modes), {}
        for name, each in zip(names, metadata.fields, strict=True):
            dimensions, _ = space.place(each, Warner())
            data[name] = ("mode", *dimensions), modes[each.name]
            if self.offset is not None:
                offset = self._by_field(self.offset[None])[each.name][0]
                data[space.new_name(f"{name}_offset")] = dimensions, offset

        def variables(described: Iterable[Any]) -> dict[str, Any]:
            return {
                v.name: (v.dimensions, v.values, {k: a for k, a in v.attributes.items() if a})
                for v in described
            }

        coordinates = variables([*along, *space.coordinates.values()])
        about = labelled.provenance(metadata, "Dynamic modes")
        return xarray.Dataset(data | variables(known), coordinates, about)

    @property
    def _run(self) -> Result:
        if "_result" not in vars(self):
            raise SdmdError(
                "this is a copy, which has only the arrays; use save() and open_result()"
            )
        result: Result = vars(self)["_result"]
        return result

    @functools.cached_property
    def _checked(self) -> "Tones":
        from sdmd_cli.analysis.tones import tones_in

        return tones_in(self._run, self._run.solution)

    def _vectors(self, coordinates: Array) -> Array:
        """Return the vectors with these coordinates in the basis, each in a snapshot's shape."""
        metadata, rows = self._run.metadata, coordinates.reshape(-1, coordinates.shape[-1])
        dtype = np.result_type(rows, self._run.factor.rows)
        values = np.empty((len(rows), metadata.n_points), dtype)
        for points, part in vars(self)["_expand"](rows):
            values[:, points.start : points.stop] = part
        return values.reshape(*coordinates.shape[:-1], *metadata.snapshot_shape)

    def _by_field(self, vectors: Array) -> dict[str, Array]:
        """Split vectors into their fields, each in its own shape."""
        described = self._run.metadata.fields
        ends = np.cumsum([each.size for each in described])[:-1]
        parts = np.split(vectors.reshape(len(vectors), -1), ends, axis=1)
        return {
            f.name: part.reshape(-1, *f.shape) for f, part in zip(described, parts, strict=True)
        }


def dmd_result(result: Result, expand: Expander, is_lazy: bool) -> DMDResult:
    """Wrap a solved run for users. If it `is_lazy`, the modes are expanded only on demand."""
    made = object.__new__(DMDResult)
    names = {each.name for each in fields(DMDResult)} - {"modes", "offset", "spectrum"}
    vars(made).update({name: getattr(result.solution, name) for name in names})
    vars(made).update(spectrum=result.spectrum, _result=result, _expand=expand)
    if not is_lazy:
        vars(made).update(modes=made.modes, offset=made.offset)
    return made


@retried_if_stale
def open_result(
    path: str | PathLike[str] | None = None,
    *,
    rank: RankRequest | None = None,
    **options: Unpack[Solving],
) -> DMDResult:
    """Open a result directory, its modes.h5 or a checkpoint; by default the newest *.sdmd here.

    Solving options solve it anew, as `sdmd spectrum` does; nothing is written. The modes are read
    when they are asked for.
    """
    run = open_run(None if path is None else as_path(path), Warner(), Overrides())
    metadata, control = applied(run.metadata, run.control, rank, options)
    run = replace(run, metadata=metadata, control=control)
    result = StoredResult(**vars(run), solution=solve_run(run))
    return dmd_result(result, result.range_by_range, is_lazy=True)
