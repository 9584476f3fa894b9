"""Which files of the inputs are the archive, and the fields that they hold."""

import shlex
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.notes import Note
from sdmd_cli.sources import names
from sdmd_cli.sources.discovery.families import (
    Families,
    families_of,
    field_name,
    named_families,
    prefer,
    with_damaged,
    without_grid_files,
)
from sdmd_cli.sources.discovery.inputs import Input
from sdmd_cli.sources.discovery.parts import put_together
from sdmd_cli.sources.discovery.scan import FieldScanner, numbered
from sdmd_cli.sources.formats import table
from sdmd_cli.sources.formats.choice import NoFieldError, numbered_fields, taken_as
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.refs import StoredField
from sdmd_cli.sources.names import without_extension
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.timing.time_files import attach_time_file, is_time_file, names_a_file

# A writer may take this long over a file after it has started the next one.
STRAGGLER_SECONDS = 30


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
        self._readers: dict[str, type[Reader]] = {}  # of the files recognised in collections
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
        options = self._options
        return [attach_time_file(put_together(stored, options), options) for stored in found]

    def _datasets(self, given: Input) -> tuple[str, ...]:
        if given.dataset and self._options.datasets:
            raise UsageError(f"{given.location}:{given.dataset} and --dataset both name fields")
        return (given.dataset,) if given.dataset else self._options.datasets

    def _listed(self, paths: list[str], datasets: tuple[str, ...]) -> list[StoredField]:
        """Files named one by one. A shell's glob sorts step10 before step2, so numbers count."""
        paths = [path for path in paths if not is_time_file(path)] or paths
        families = families_of(paths)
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
        files = given.files()
        refusals = [self._recognise(path) for path in files]
        readable = [path for path in files if path in self._readers]
        indexes = [path for path in readable if self._readers[path].is_index]
        paths = [path for path in readable if not self._readers[path].is_index]
        if len(indexes) == 1 or (indexes and not paths):
            try:
                return self._listed(indexes, datasets)
            except NoFieldError:
                if not paths:
                    raise
        if not paths:
            for path, refused in zip(files, refusals, strict=True):
                if refused and refused.holds_snapshots:
                    raise table.unreadable(path, refused)
            holds, formats = "matches" if given.is_glob else "holds", table.format_names()
            raise NotYetError(f"{given.location} {holds} no {formats} file; check the path")
        chosen = self._choose(given, families_of(paths), datasets)
        used = {path for members in chosen.values() for path in members}
        if skipped := [Path(p).name for p in paths if p not in used and not is_time_file(p)]:
            note = Note(f"passed over in {given.location}: {names.listing(skipped, 5)}")
            self._notes.append(note)
            self._notes_of_unused_files.add(note)
        found = []
        for pattern, members in chosen.items():
            members = with_damaged(members, [p for p in files if p not in self._readers])
            if self._growing:
                members = self._finished(members, datasets)
            wanted = datasets if self._has_names(chosen[pattern][0]) else ()
            stored = self._scan_files(members, wanted, alone and len(members) == 1, named=True)
            if len(chosen) > 1:
                stored = [replace(stored[0], name=field_name(pattern))]
            found += stored
        return found

    def _choose(self, given: Input, families: Families, datasets: tuple[str, ...]) -> Families:
        """The files to read: one list, or one for each field if only the files have names."""
        with_names = {key: paths for key, paths in families.items() if self._has_names(paths[0])}
        if datasets and not with_names:
            return named_families(given, families, datasets)
        families = with_names if datasets else families
        families = prefer(families, [k for k in families if not is_time_file(families[k][0])])
        families = without_grid_files(families)
        if len(families) > 1:
            usable = [
                k
                for k in families
                if k not in with_names or self._has_field(with_names[k][0], datasets)
            ]
            families = prefer(families, usable)
        # run.h5 belongs with run_2.h5 and run_3.h5, if times can tell where.
        stems = tuple(
            key.split("*")[0].rstrip("-_=.") for key in with_names if len(with_names[key]) > 1
        )
        wanted = [
            key
            for key, paths in families.items()
            if len(paths) > 1
            or (key in with_names and key.startswith(stems) and self._has_times(paths[0], datasets))
        ]
        families = prefer(families, wanted)
        if len(families) == 1:
            return families
        everything = [path for paths in families.values() for path in paths]
        if self._options.trajectories or all(
            key in with_names and self._says_its_place(families[key][0], datasets)
            for key in families
        ):
            return {given.location: everything}
        fields = [field_name(key) for key in families]
        remedy = f"a quoted glob such as {shlex.quote(next(iter(families)) + '.*')}"
        if not with_names:
            remedy = f"--dataset {shlex.quote(fields[0])} (repeat it to stack fields), or {remedy}"
        raise SdmdError(
            f"{given.location} holds several series, and no times that would order them: "
            f"{names.listing([Path(key).name for key in families])}. Choose one with {remedy}; "
            "or list the files in the order of time"
        )

    def _probe(self, path: str, datasets: tuple[str, ...]) -> list[StoredField]:
        kind = self._readers.get(path) or table.require_readable(path).reader
        return self._new_scanner(datasets).scan(kind, path, alone=False)

    def _has_names(self, path: str) -> bool:
        return path in self._readers and self._readers[path].has_names

    def _looks_finished(self, path: str) -> bool:
        return path in self._readers and self._readers[path].looks_finished(path)

    def _has_times(self, path: str, datasets: tuple[str, ...]) -> bool:
        return self._probe(path, datasets)[0].refs[0].times is not None

    def _says_its_place(self, path: str, datasets: tuple[str, ...]) -> bool:
        ref = self._probe(path, datasets)[0].refs[0]
        return ref.times is not None or ref.part is not None

    def _has_field(self, path: str, datasets: tuple[str, ...]) -> bool:
        try:
            self._probe(path, datasets)
        except SdmdError as error:
            return not isinstance(error, NoFieldError)
        return True

    def _finished(self, paths: list[str], datasets: tuple[str, ...]) -> list[str]:
        """The files up to the first that a writer may still be at."""
        for count, path in enumerate(paths):
            is_newest = count == len(paths) - 1
            try:
                if is_newest and not self._looks_finished(path):
                    break
                self._scan_file(path, datasets if self._has_names(path) else (), alone=False)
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
        if repeated := _in_every_file(found[0], len(paths)):
            is_timed = self._probe(paths[0], (repeated[0],))[0].refs[0].times is not None
            # Steps within a file are counted from 0, and the file's time may be the first's.
            are_fields = is_timed and 0 not in names.numbers_in(repeated)[0][-1:]
            if not datasets:
                raise numbered_fields(paths[0], repeated, may_be_steps=not are_fields)
            if len(datasets) == 1:
                self._notes.append(taken_as(repeated, are_fields))
                if are_fields:
                    return self._scan_files(paths, tuple(repeated), alone, named)
        if named and len(paths) > 1:
            numbers = names.numbers_in([without_extension(path) for path in paths])
            first = found[0].refs[0]
            untimed = not (first.times or first.part or self._options.trajectories)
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
        kind = self._readers.get(path) or table.require_readable(path).reader
        key = (datasets, self._growing and alone)
        if key not in self._scanners or alone:
            self._scanners[key] = self._new_scanner(*key)
        return self._scanners[key].scan(kind, path, alone)

    def _new_scanner(self, datasets: tuple[str, ...], growing: bool = False) -> FieldScanner:
        times = self._options.times
        return FieldScanner(
            datasets, self._options, None if names_a_file(times) else times, growing
        )

    def _recognise(self, path: str) -> table.Refused | None:
        """Remember the file's reader. One without is looked at again, as it may be half written."""
        try:
            found = None if path in self._readers else table.format_of(path)
        except OSError:
            return None
        if not isinstance(found, table.Format):
            return found
        self._readers[path] = found.reader
        return None


def _in_every_file(stored: StoredField, n_files: int) -> list[str]:
    """Numbered datasets without times that each file has alike: fields, sooner than steps."""
    stored_names = [ref.name for ref in stored.refs]
    first = stored_names[: len(stored_names) // n_files]
    if (
        n_files < 2
        or len(set(first)) < 2
        or first * n_files != stored_names
        or stored.refs[0].times
    ):
        return []
    numbered_part = next(part for part in names.shared_pattern(first).split("/") if "*" in part)
    return [] if names.STEP_WORDS.fullmatch(names.stem_of(numbered_part).lower()) else first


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
