"""The run's metadata as JSON, under the keys that released files have.

The keys are spelled out here, so renaming a field changes no file. A new key needs a new format
version, and a step in storage/migrations.py that gives older files a value for it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sdmd_cli.run.saved.metadata import Coverage, RunMetadata, StreamOptions
from sdmd_cli.solving import SolveOptions
from sdmd_cli.sources.protocol import ArchivePosition, ReadOptions
from sdmd_cli.space.fields import CoordinateSource, Dimension, Field, Labels
from sdmd_cli.space.geometry import Coordinate, Geometry, RectilinearGrid, VtkMesh, XdmfMesh

Json = dict[str, Any]


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


@dataclass(frozen=True)
class _Codec:
    """One value's way into JSON and back."""

    write: Callable[[Any], Any] = lambda value: value
    read: Callable[[Any], Any] = _as_tuples


def _dataclass_codec(kind: type, *keys: str, **others: tuple[str, _Codec]) -> _Codec:
    """Return a dataclass's codec: `keys` are named as its fields, `others` key=(field, codec)."""
    layout = {key: (key, _Codec()) for key in keys} | others
    return _Codec(
        lambda value: {key: c.write(getattr(value, name)) for key, (name, c) in layout.items()},
        lambda stored: kind(**{name: c.read(stored[key]) for key, (name, c) in layout.items()}),
    )


def _list_of(item: _Codec) -> _Codec:
    return _Codec(lambda values: list(map(item.write, values)), lambda s: tuple(map(item.read, s)))


def _write_geometry(geometry: Geometry) -> Json:
    if isinstance(geometry, RectilinearGrid):
        axes = [axis and [axis.name, axis.values] for axis in geometry.axes]
        return {"axes": axes} | _write_geometry(geometry.mesh)
    if isinstance(geometry, VtkMesh):
        return {"vtk": _VTK_MESH.write(geometry)}
    return {"mesh": _MESH.write(geometry)} if geometry else {}


def _read_geometry(stored: Json) -> Geometry:
    vtk: VtkMesh | None = _VTK_MESH.read(stored["vtk"]) if "vtk" in stored else None
    if "axes" in stored:
        return RectilinearGrid(tuple(a and Coordinate(*a) for a in _as_tuples(stored["axes"])), vtk)
    mesh: Geometry = _MESH.read(stored["mesh"]) if "mesh" in stored else vtk
    return mesh


# fmt: off
_MESH = _dataclass_codec(XdmfMesh, "xml", "center", "dimensions", type=("attribute_type", _Codec()))
_VTK_MESH = _dataclass_codec(
    VtkMesh, "kind", "path", "center", "n_axes", "step", "blocks", "digest", "is_cut",
)
_DIMENSION = _dataclass_codec(Dimension, "name", "units", "standard_name")
_COORDINATE = _dataclass_codec(
    CoordinateSource, "path", "variable", "axes", "taken", about=("about", _DIMENSION),
)
_LABELS = _dataclass_codec(
    Labels, "units",
    dimensions=("dimensions", _list_of(_DIMENSION)),
    coordinates=("coordinates", _list_of(_COORDINATE)),
)
_FIELD = _dataclass_codec(
    Field, "name", "shape", "stored_shape",
    geometry=("geometry", _Codec(_write_geometry, _read_geometry)),
    labels=("labels", _LABELS),
)
_READING = _dataclass_codec(
    ReadOptions, "inputs", "datasets", "time_axis", "trajectory_axis", "times", "start", "stop",
    "step", "select", "pairs", "trajectories", "skip_gaps", "raw", "shape", "dt_is_given",
    "may_be_uneven", "accept_fill", "precision",
)
_SETTINGS = _dataclass_codec(
    StreamOptions, "max_rank", "delays", "half_life", "mask", "weights", "scale", "missing",
    "max_rank_is_default",
    reading=("reading", _READING),
)
_SOLVING = _dataclass_codec(
    SolveOptions, "rank", "energy", "method", "center", "exact", "delays", "window", "drop",
    "amplitudes", "control",
)
_POSITION = _dataclass_codec(
    ArchivePosition, "start", "follows_previous", "step_from_previous", "archive",
    "previous_digest", "archive_length",
)
_METADATA = _dataclass_codec(
    RunMetadata, "run_id", "block_size", "output", "beside_results", "given_dt", "stored_dt",
    "time_unit", "start_time", "end_time", "n_expected", "complete",
    "fingerprint", "history_bound", "why_no_history", "is_uneven", "has_ended_trajectory",
    "time_origin", "calendar", "sketch_size", "why_no_sketch",
    stamp=("inputs_signature", _Codec()),
    points_stamp=("points_signature", _Codec()),
    settings=("settings", _SETTINGS),
    solving=("solving", _SOLVING),
    fields=("fields", _list_of(_FIELD)),
    placement=("position", _POSITION),
    merged=("merged", _list_of(_dataclass_codec(Coverage, "archive", "start", "stop", "inputs"))),
)
# fmt: on


def metadata_to_json(metadata: RunMetadata) -> Json:
    stored: Json = _METADATA.write(metadata)
    return stored


def metadata_from_json(stored: Json) -> RunMetadata:
    metadata: RunMetadata = _METADATA.read(stored)
    return metadata


def fields_to_json(fields: tuple[Field, ...]) -> list[Json]:
    return list(map(_FIELD.write, fields))


def fields_from_json(stored: list[Json]) -> tuple[Field, ...]:
    """Read fields from JSON. Files of `sdmd spod` may be from before there were labels."""
    return tuple(_FIELD.read({"labels": _LABELS.write(Labels())} | each) for each in stored)


def settings_to_json(settings: StreamOptions, solving: SolveOptions | None = None) -> Json:
    """Return the options as JSON; with `solving`, as modes.h5 and `info --json` have them."""
    stored: Json = _SETTINGS.write(settings) | (_SOLVING.write(solving) if solving else {})
    return stored
