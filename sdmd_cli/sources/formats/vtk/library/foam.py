"""OpenFOAM cases: the values of the internal mesh, whether reconstructed or decomposed."""

import gzip
import itertools
import os
import re
from pathlib import Path
from typing import Any

from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note
from sdmd_cli.quoting import quoted
from sdmd_cli.sources.formats.choice import NoFieldError
from sdmd_cli.sources.formats.vtk.layout import Key
from sdmd_cli.sources.formats.vtk.library import binding
from sdmd_cli.sources.formats.vtk.library.binding import new, output_as_error
from sdmd_cli.sources.formats.vtk.library.series import Series
from sdmd_cli.sources.times import stored_times

_TIME = re.compile(r"[-+]?[0-9]+\.?[0-9]*(e[-+]?[0-9]+)?")
_MESH_FILES = ("points", "faces", "owner", "neighbour")


class Case(Series):
    """An OpenFOAM case, read from its own time directories or from those of its ranks."""

    overhead = 5  # it also keeps the faces, and each cell's list of them

    def __init__(self, path: str, kind: str = "") -> None:
        """Open the case. Without a `kind`, read the ranks' directories if they have more steps."""
        super().__init__(path)
        case = Path(path) if Path(path).is_dir() else Path(path).parent
        folders = {p.name.removeprefix("processor"): p for p in case.glob("processor*")}
        ranks = {int(rank): folder for rank, folder in folders.items() if rank.isdecimal()}
        whole = _time_directories(case)
        parts = _time_directories(ranks[min(ranks)]) if ranks else {}
        self.kind = kind or ("foam-decomposed" if len(parts) > len(whole) else "foam")
        is_decomposed = self.kind != "foam"
        self._time_names = parts if is_decomposed else whole
        self._folders = [ranks[rank] for rank in sorted(ranks)] if is_decomposed else [case]
        for folder in case.glob("processors[0-9]*"):
            if len(_time_directories(folder)) > len(self._time_names):
                raise SdmdError(
                    f"{folder} is in OpenFOAM's collated format, which sdmd does not read; "
                    "run reconstructPar first"
                )
        if not self._time_names:
            raise NoFieldError(f"{case} has no time directories; give a case that has been run")
        if is_decomposed:
            _require_all_ranks(case, ranks)
            self.notes.append(Note(f"the case is read from its {len(ranks)} processor directories"))
        _require_mesh(self._folders, list(self._time_names.values()))
        if unread := sorted(set(whole if is_decomposed else parts) - set(self._time_names)):
            where = "the case's own" if is_decomposed else "the processors'"
            self.notes.append(
                Note(f"passed over {len(unread)} of {where} times, from {unread[0]:g} on")
            )
        self.times = stored_times(list(self._time_names), "the names of the time directories")
        self._reader = reader = new("IOParallel", "vtkPOpenFOAMReader")
        with output_as_error(path):
            # VTK takes the directory from this name, and does not open it.
            reader.SetFileName(str(case.absolute() / "case.foam"))
            reader.SetCaseType(int(not is_decomposed))
            reader.SetCreateCellToPoint(False)
            reader.SetSkipZeroTime(False)
            if hasattr(reader, "SetSequentialProcessing"):
                reader.SetSequentialProcessing(True)
            reader.UpdateInformation()
        self._keys: dict[frozenset[Path], list[Key]] = {}
        self._known = set(binding.times_of(reader))
        self._regions = [""] + [p.parent.name for p in self._folders[0].glob("constant/*/polyMesh")]

    def list_arrays(self, step: int) -> list[Key]:
        """Return the step's arrays. Load it only if no step before had the same files."""
        folder = self._folders[0] / self._time_name(step)
        if (names := frozenset(p.relative_to(folder) for p in folder.rglob("*"))) not in self._keys:
            self._load_internal_meshes(step, [])
            listed = binding.offered_arrays(self._reader)
            self._keys[names] = [
                k for k in listed if self._has_field_file(self._folders[0], step, k.name)
            ]
        return self._keys[names]

    def load_blocks(self, step: int, keys: list[Key]) -> list[Any]:
        # VTK would give a rank that lacks the step the values of its nearest one.
        for key, folder in itertools.product(keys, self._folders):
            if not self._has_field_file(folder, step, key.name):
                raise SdmdError(
                    f"{folder / self._time_name(step)} has no field {key.name}; restore it, or "
                    "leave that step out with --start or --stop"
                )
        if not set(keys) <= set(binding.offered_arrays(self._reader)):
            self._load_internal_meshes(step, [])  # it lists a field only after a step with it
        return self._load_internal_meshes(step, keys)

    def other_files(self, keys: list[Key]) -> list[str]:
        names = [f"{time}/{{}}/{key.name}" for time in self._time_names.values() for key in keys]
        names += [f"constant/{{}}/polyMesh/{name}" for name in _MESH_FILES]
        paths = (
            str(folder / name.replace("{}", region, 1)) + ending
            for folder in self._folders
            for name in names
            for region in self._regions
            for ending in ("", ".gz")
        )
        return list(filter(os.path.exists, paths))

    def label(self, step: int) -> str:
        return f"{self.path} at time {self._time_name(step)}"

    def _time_name(self, step: int) -> str:
        return list(self._time_names.values())[step]

    def _has_field_file(self, folder: Path, step: int, name: str) -> bool:
        places = (folder / self._time_name(step) / region for region in self._regions)
        return any((place / file).is_file() for place in places for file in (name, f"{name}.gz"))

    def _load_internal_meshes(self, step: int, keys: list[Key]) -> list[Any]:
        reader, time = self._reader, list(self._time_names)[step]
        if time not in self._known:
            raise binding.damaged(self.label(step), "VTK finds no such time")
        with output_as_error(self.label(step)):
            for name in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
                reader.SetPatchArrayStatus(name, name.rpartition("/")[2] == "internalMesh")
            reader.DisableAllLagrangianArrays()
            binding.select_arrays(reader, keys)
            reader.Modified()  # it does not watch its selections
            reader.UpdateTimeStep(time)
        output = reader.GetOutput()
        named = [
            (output.GetMetaData(at).Get(output.NAME()), block)
            for at in range(output.GetNumberOfBlocks())
            for block in binding.leaf_blocks(output.GetBlock(at))
            if block.IsA("vtkUnstructuredGrid")
        ]
        self.regions = tuple(name for name, _ in named)
        return [block for _, block in named]


def _time_directories(folder: Path) -> dict[float, str]:
    """Return the name of each time's directory in the folder, in the order of time."""
    names = [p.name for p in folder.iterdir() if _TIME.fullmatch(p.name) and p.is_dir()]
    steps = {float(name): name for name in sorted(names, key=float)}
    if twice := set(names) - set(steps.values()):
        name = twice.pop()
        raise SdmdError(
            f"{folder / name} and {folder / steps[float(name)]} are of the same time; remove one"
        )
    return steps


def _require_mesh(folders: list[Path], times: list[str]) -> None:
    """Raise unless each mesh is in constant/. VTK misses snappyHexMesh's, in a time directory."""

    def mesh_folders(place: Path) -> list[Path]:
        found = [*place.glob("polyMesh/faces*"), *place.glob("*/polyMesh/faces*")]
        return sorted(file.parent.relative_to(place) for file in found)

    first = folders[0]
    constant = mesh_folders(first / "constant")
    strays = ((t, mesh) for t in times for mesh in mesh_folders(first / t) if mesh not in constant)
    if stray := next(strays, None):
        source, target = quoted(Path(*stray)), quoted("constant" / stray[1].parent)
        where = quoted(first) if len(folders) == 1 else f"{quoted(first.parent)}/processor[0-9]*"
        raise SdmdError(
            f"{first} has its mesh in {source}, but VTK needs one in {target}; copy it there: "
            f'for d in {where}; do mkdir -p "$d"/{target} && cp -r "$d"/{source} "$d"/{target}; '
            "done"
        )
    if not constant:
        raise SdmdError(f"{first} has no mesh in constant/polyMesh; restore it, or mesh the case")


def _require_all_ranks(case: Path, ranks: dict[int, Path]) -> None:
    """Raise if a rank's directory is missing. Even the last one is named by its neighbours."""
    last = max(ranks)
    for folder in ranks.values():
        for file in folder.glob("constant/**/polyMesh/boundary*"):
            text = gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()
            last = max([last, *map(int, re.findall(rb"neighbProcNo\s+(\d+)", text))])
    if (missing := next((n for n in range(last + 1) if n not in ranks), None)) is not None:
        raise SdmdError(f"{case / f'processor{missing}'} is missing; restore it")
