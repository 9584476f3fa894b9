"""Which files of the inputs are the archive, and the fields that they hold."""

import shlex
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.notes import Note
from sdmd_cli.sources import names
from sdmd_cli.sources.discovery.inputs import (
    READABLE,
    Input,
    Kind,
    kind_of,
    require_readable,
    unreadable,
    without_extension,
)
from sdmd_cli.sources.discovery.scan import FieldScanner
from sdmd_cli.sources.formats.npy import npy_pieces
from sdmd_cli.sources.formats.refs import NoFieldError, StoredField, numbered
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.timing.time_files import attach_time_file, is_time_file, names_a_file

# A writer may take this long over a file after it has started the next one.
STRAGGLER_SECONDS = 30

Families = dict[str, list[str]]


class NotYetError(SdmdError):
    """There is nothing to read, though a writer may yet bring it."""


class Catalog:
    """Finds the files of an archive among the inputs, and joins their fields.

    With `remember`, a later scan reads only the files that changed.
    """

    def __init__(self, options: ReadOptions, remember: bool = False) -> None:
        self._options, self._remember = options, remember
        self._scanners: dict[tuple[tuple[str, ...], bool], FieldScanner] = {}
        self._scanned: dict[str, tuple[tuple[int, int, bool], list[StoredField]]] = {}
        self._kinds: dict[str, Kind] = {}
        self._growing = False
        self._notes: list[Note] = []
        self._notes_of_unused_files: set[Note] = set()

    def scan(self, growing: bool = False) -> list[StoredField]:
        """Each field's arrays. If `growing`, a file that may be half written is left out."""
        self._growing, self._notes = growing, []
        inputs = [Input.parse(text) for text in self._options.inputs]
        if any(each.is_collection for each in inputs) or len({i.dataset for i in inputs}) > 1:
            found = _joined(self._one_input(each, alone=len(inputs) == 1) for each in inputs)
        else:
            found = self._listed([each.location for each in inputs], self._datasets(inputs[0]))
        found[0].notes += self._notes
        return [attach_time_file(stored, self._options) for stored in found]

    def _datasets(self, given: Input) -> tuple[str, ...]:
        if given.dataset and self._options.datasets:
            raise UsageError(f"{given.location}:{given.dataset} and --dataset both name fields")
        return (given.dataset,) if given.dataset else self._options.datasets

    def _listed(self, paths: list[str], datasets: tuple[str, ...]) -> list[StoredField]:
        """Files named one by one. A shell's glob sorts step10 before step2, so numbers count."""
        paths = [path for path in paths if not is_time_file(path)] or paths
        families = _families(paths)
        if len(families) == 1 and not self._options.trajectories:
            (ordered,) = families.values()
            if ordered != paths:
                self._notes.append(
                    Note("the files are taken in the order of the numbers in their names")
                )
            paths = ordered
        return self._scan_files(paths, datasets, alone=len(paths) == 1, named=len(families) == 1)

    def _one_input(self, given: Input, alone: bool) -> list[StoredField]:
        datasets = self._datasets(given)
        try:
            return self._fields_of(given, datasets, alone)
        except NoFieldError:
            if len(datasets) < 2 or not given.is_collection:
                raise
        # Each variable may have files of its own, as in u.2000.nc and v.2000.nc.
        found = [stored for name in datasets for stored in self._fields_of(given, (name,), alone)]
        self._notes = [note for note in self._notes if note not in self._notes_of_unused_files]
        return found

    def _fields_of(self, given: Input, datasets: tuple[str, ...], alone: bool) -> list[StoredField]:
        if not given.is_collection:
            return self._scan_files([given.location], datasets, alone)
        kinds = {path: self._kind(path) for path in given.files()}
        descriptions = [path for path, kind in kinds.items() if kind == "xdmf"]
        paths = [path for path, kind in kinds.items() if kind in ("hdf5", "npy")]
        if len(descriptions) == 1 or (descriptions and not paths):
            try:
                return self._listed(descriptions, datasets)
            except NoFieldError:
                if not paths:
                    raise
        if not paths:
            for path, kind in kinds.items():
                if kind in ("netcdf3", "matlab5"):
                    raise unreadable(path, kind)
            holds = "matches" if given.is_glob else "holds"
            raise NotYetError(f"{given.location} {holds} no HDF5, NPY or XDMF file; check the path")
        chosen = self._choose(given, _families(paths), kinds, datasets)
        used = {path for members in chosen.values() for path in members}
        if skipped := [Path(p).name for p in paths if p not in used and not is_time_file(p)]:
            note = Note(f"passed over in {given.location}: {names.listing(skipped, 5)}")
            self._notes.append(note)
            self._notes_of_unused_files.add(note)
        found = []
        for pattern, members in chosen.items():
            members = _with_damaged(members, kinds)
            if self._growing:
                members = self._finished(members, kinds, datasets)
            is_hdf5 = kinds[chosen[pattern][0]] == "hdf5"
            wanted = datasets if is_hdf5 else ()
            stored = self._scan_files(members, wanted, alone and len(members) == 1, named=True)
            if len(chosen) > 1:
                stored = [replace(stored[0], name=_field_name(pattern))]
            found += stored
        return found

    def _choose(
        self, given: Input, families: Families, kinds: dict[str, Kind], datasets: tuple[str, ...]
    ) -> Families:
        """The files to read: one list, or for NPY files one list a field."""
        hdf5 = {key: paths for key, paths in families.items() if kinds[paths[0]] == "hdf5"}
        if datasets and not hdf5:
            return _named_families(given, families, datasets)
        families = hdf5 if datasets else families
        families = _prefer(families, [k for k in families if not is_time_file(families[k][0])])
        families = _without_grid_files(families)
        if len(families) > 1:
            usable = [k for k in families if k not in hdf5 or self._has_field(hdf5[k][0], datasets)]
            families = _prefer(families, usable)
        # run.h5 belongs with run_2.h5 and run_3.h5, if times can tell where.
        stems = tuple(key.split("*")[0].rstrip("-_=.") for key in hdf5 if len(hdf5[key]) > 1)
        wanted = [
            key
            for key, paths in families.items()
            if len(paths) > 1
            or (key in hdf5 and key.startswith(stems) and self._has_times(paths[0], datasets))
        ]
        families = _prefer(families, wanted)
        if len(families) == 1:
            return families
        everything = [path for paths in families.values() for path in paths]
        if self._options.trajectories or all(
            key in hdf5 and self._has_times(hdf5[key][0], datasets) for key in families
        ):
            return {given.location: everything}
        fields = [_field_name(key) for key in families]
        remedy = f"a quoted glob such as {shlex.quote(next(iter(families)) + '.*')}"
        if not hdf5:
            remedy = f"--dataset {shlex.quote(fields[0])} (repeat it to stack fields), or {remedy}"
        raise SdmdError(
            f"{given.location} holds several series, and no times that would order them: "
            f"{names.listing([Path(key).name for key in families])}. Choose one with {remedy}; "
            "or list the files in the order of time"
        )

    def _probe(self, path: str, datasets: tuple[str, ...]) -> list[StoredField]:
        return self._new_scanner(datasets).scan(path, alone=False)

    def _has_times(self, path: str, datasets: tuple[str, ...]) -> bool:
        return self._probe(path, datasets)[0].refs[0].times is not None

    def _has_field(self, path: str, datasets: tuple[str, ...]) -> bool:
        try:
            self._probe(path, datasets)
        except SdmdError as error:
            return not isinstance(error, NoFieldError)
        return True

    def _finished(
        self, paths: list[str], kinds: dict[str, Kind], datasets: tuple[str, ...]
    ) -> list[str]:
        """The files up to the first that a writer may still be at."""
        for count, path in enumerate(paths):
            is_newest = count == len(paths) - 1
            try:
                if is_newest and not (kinds[path] == "npy" and _ends_in_a_value(path)):
                    break
                self._scan_file(path, datasets if kinds[path] == "hdf5" else (), alone=False)
            except SdmdError:
                if not is_newest and time.time() - Path(path).stat().st_mtime > STRAGGLER_SECONDS:
                    raise
                break
        else:
            count = len(paths)
        # One file alone would be taken for a whole archive.
        if count < 2:
            raise NotYetError(f"fewer than two files like {paths[0]} are complete")
        return paths[:count]

    def _scan_files(
        self, paths: list[str], datasets: tuple[str, ...], alone: bool, named: bool = False
    ) -> list[StoredField]:
        """If `named`, the paths are of one family, and their numbers count steps."""
        found = _joined(self._scan_file(path, datasets, alone) for path in paths)
        if named and len(paths) > 1:
            numbers = names.numbers_in([without_extension(path) for path in paths])
            untimed = found[0].refs[0].times is None and not self._options.trajectories
            for at in range(1, len(paths)) if untimed else ():
                if numbers[at] == numbers[at - 1]:
                    raise SdmdError(
                        f"{paths[at - 1]} and {paths[at]} have the same number, so their order is "
                        "not known; leave one out, or give --trajectories if they are separate runs"
                    )
            if untimed:
                self._notes += names.order_warnings([without_extension(path) for path in paths])
            for stored in found:
                if len(stored.refs) == len(paths):
                    stored.refs = numbered(stored.refs, numbers)
        return found

    def _scan_file(self, path: str, datasets: tuple[str, ...], alone: bool) -> list[StoredField]:
        if not self._remember or alone:
            return self._read_metadata(path, datasets, alone)
        status = Path(path).stat()
        stamp = (status.st_size, status.st_mtime_ns, self._growing)
        if path not in self._scanned or self._scanned[path][0] != stamp:
            self._scanned[path] = stamp, self._read_metadata(path, datasets, alone)
        return self._scanned[path][1]

    def _read_metadata(
        self, path: str, datasets: tuple[str, ...], alone: bool
    ) -> list[StoredField]:
        kind = self._kinds.get(path) or require_readable(path)
        if kind == "npy":
            if datasets:
                raise UsageError(f"{path} is an NPY file, which has no datasets; drop --dataset")
            return [StoredField("field", npy_pieces(path))]
        if kind == "xdmf":
            from sdmd_cli.sources.formats.xdmf import scan_xdmf

            return scan_xdmf(path, datasets, alone)
        key = (datasets, self._growing and alone)
        if key not in self._scanners or alone:
            self._scanners[key] = self._new_scanner(*key)
        return self._scanners[key].scan(path, alone)

    def _new_scanner(self, datasets: tuple[str, ...], growing: bool = False) -> FieldScanner:
        times = self._options.times
        return FieldScanner(
            datasets, self._options, None if names_a_file(times) else times, growing
        )

    def _kind(self, path: str) -> Kind:
        if path in self._kinds:
            return self._kinds[path]
        try:
            kind = kind_of(path)
        except OSError:
            return "other"
        if kind in READABLE:
            self._kinds[path] = kind
        return kind


def _families(paths: list[str]) -> Families:
    by_stem = defaultdict(list)
    for path in paths:
        by_stem[without_extension(path)].append(path)
    return {
        pattern: [path for stem in stems for path in by_stem[stem]]
        for pattern, stems in names.families(by_stem).items()
    }


def _with_damaged(members: list[str], kinds: dict[str, Kind]) -> list[str]:
    """A file named like the others but not readable is a damaged step, not a stranger."""
    others = [path for path, kind in kinds.items() if kind not in READABLE]
    shapes = {names.template(path).lower() for path in members} if others else set()
    damaged = [path for path in others if names.template(path).lower() in shapes]
    if not damaged:
        return members
    return [path for paths in _families(members + damaged).values() for path in paths]


def _prefer(families: Families, keys: list[str]) -> Families:
    return {key: families[key] for key in keys} or families


def _field_name(pattern: str) -> str:
    name = Path(pattern).name
    return name.replace("*", "").strip("-_=. ") or "field"


def _without_grid_files(families: Families) -> Families:
    """Without mesh.h5 or points.npy; but an X.npy larger than all the rest is no grid."""
    grids = [
        key
        for key in families
        if "*" not in key and Path(key).name != "T" and names.describes_the_grid(Path(key).name)
    ]

    def size(keys: Iterable[str]) -> int:
        return sum(Path(families[key][0]).stat().st_size * len(families[key]) for key in keys)

    rest = [key for key in families if key not in grids]
    has_steps = any(len(families[key]) > 1 for key in rest)
    return _prefer(families, rest + [k for k in grids if not has_steps and size([k]) > size(rest)])


def _named_families(given: Input, families: Families, datasets: tuple[str, ...]) -> Families:
    by_name = {_field_name(pattern): pattern for pattern in families}
    for name in datasets:
        if name not in by_name:
            raise SdmdError(
                f"{given.location} has no NPY files named {name!r}; "
                f"it holds {names.listing(list(by_name))}"
            )
    return {by_name[name]: families[by_name[name]] for name in datasets}


def _ends_in_a_value(path: str) -> bool:
    """A file filled through a memory map has its full size, and zeros, from the start."""
    ref = npy_pieces(path)[-1]
    with Path(path).open("rb") as file:
        file.seek(-ref.dtype.itemsize, 2)
        return any(file.read())


def _joined(parts: Iterable[list[StoredField]]) -> list[StoredField]:
    """Field by field, one part after another."""
    joined: list[StoredField] = []
    for part in parts:
        joined = joined or [StoredField(each.name, [], each.geometry) for each in part]
        if len(part) != len(joined):
            raise SdmdError(
                f"{part[0].refs[0].path} has {len(part)} fields, but the inputs before it have "
                f"{len(joined)}; name the same fields in each"
            )
        for whole, each in zip(joined, part, strict=True):
            whole.refs += each.refs
            whole.other_files += each.other_files
            whole.notes += each.notes[: max(3 - len(whole.notes), 0)]
    return joined
