"""Which files of the inputs are the archive, and the fields that they hold."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from sdmd_cli.errors import SdmdError, UsageError, read_error, system_errno
from sdmd_cli.notes import Note
from sdmd_cli.sources import names
from sdmd_cli.sources.conventions import STEP_WORDS
from sdmd_cli.sources.discovery.choosing import FileChooser, families_of, field_name, with_damaged
from sdmd_cli.sources.discovery.inputs import ConsumedFiles, Input
from sdmd_cli.sources.discovery.parts import put_together
from sdmd_cli.sources.discovery.scan import FieldScanner, numbered
from sdmd_cli.sources.formats import table
from sdmd_cli.sources.formats.choice import NoFieldError, numbered_fields, taken_as
from sdmd_cli.sources.formats.reader import StoredField
from sdmd_cli.sources.formats.unsupported import Refused
from sdmd_cli.sources.names import without_extension
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.timing.vectors import attach_time_file, is_time_file, names_a_file
from sdmd_cli.stopping import STOP

# A writer may take this long over a file after it has started the next one.
STRAGGLER_SECONDS = 30
MAX_NOTES = 3  # of a field, as every one of its files may have the same to say


class NotYetError(SdmdError):
    """There is nothing to read, though a writer may yet bring it."""


class Catalog:
    """Finds the files of an archive among the inputs, and joins their fields.

    With `remember`, a later scan reads only the files that changed. With `consumed`, a scan
    leaves out those that it can describe, and takes a file's format from another named like it.
    """

    def __init__(
        self, options: ReadOptions, remember: bool = False, consumed: ConsumedFiles | None = None
    ) -> None:
        self._options, self._remember, self._consumed = options, remember, consumed
        self._formats_by_name: dict[str, table.Format] = {}  # by template, if `consumed`
        self._scanners: dict[tuple[tuple[str, ...], bool], FieldScanner] = {}
        self._scanned: dict[str, tuple[tuple[int, int, bool], list[StoredField]]] = {}
        self._formats: dict[str, table.Format] = {}  # of the files recognised in collections
        self._chooser = FileChooser(self._formats, self._probe, options.trajectories)
        self._growing = False
        self._notes: list[Note] = []
        self._notes_of_unused_files: set[Note] = set()

    def scan(self, growing: bool = False) -> list[StoredField]:
        """Return each field's arrays. If `growing`, a file that may be half written is left out."""
        self._growing, self._notes = growing, []
        inputs = [self._look_inside_case(Input.parse(text)) for text in self._options.inputs]
        if any(each.is_collection for each in inputs) or len({i.dataset for i in inputs}) > 1:
            found = _concatenate_fields(
                self._scan_input(each, alone=len(inputs) == 1) for each in inputs
            )
        else:
            found = self._scan_listed([each.location for each in inputs], self._datasets(inputs[0]))
        found[0].notes += self._notes
        options = self._options
        return [attach_time_file(put_together(stored, options), options) for stored in found]

    def _look_inside_case(self, given: Input) -> Input:
        """Mark an OpenFOAM case as a plain folder if a solver wrote HDF5 or NPY files into it."""
        found = self._recognise(given.location) if Path(given.location).is_dir() else None
        if not (isinstance(found, table.Format) and found.shares_directories):
            return given
        readable = [p for p in given.files() if self._recognise(p) and p in self._formats]
        own = self._chooser.ahead_of_the_rest([*readable, given.location], self._datasets(given))
        return replace(given, is_folder=bool(own))

    def _datasets(self, given: Input) -> tuple[str, ...]:
        """Return the fields that are asked of an input: after its colon, or by --dataset."""
        if given.dataset and self._options.datasets:
            raise UsageError(f"{given.location}:{given.dataset} and --dataset both name fields")
        return (given.dataset,) if given.dataset else self._options.datasets

    def _scan_listed(self, paths: list[str], datasets: tuple[str, ...]) -> list[StoredField]:
        """Scan files named one by one, sorted by their numbers, as a shell puts 10 before 2."""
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

    def _scan_input(self, given: Input, alone: bool) -> list[StoredField]:
        """Return the fields of a file, directory or glob, which may be the only input: `alone`."""
        datasets = self._datasets(given)
        try:
            return self._choose_and_scan(given, datasets, alone)
        except NoFieldError:
            if len(datasets) < 2 or not given.is_collection:
                raise
        # Each variable may have files of its own, as in u.2000.nc and v.2000.nc.
        found = [
            stored for name in datasets for stored in self._choose_and_scan(given, (name,), alone)
        ]
        self._notes = [note for note in self._notes if note not in self._notes_of_unused_files]
        return found

    def _choose_and_scan(
        self, given: Input, datasets: tuple[str, ...], alone: bool
    ) -> list[StoredField]:
        """Pick the files of one input that make up its archive, and return their fields."""
        if not given.is_collection:
            return self._scan_files([given.location], datasets, alone)
        files = given.files()
        formats = {path: kind for path in files if (kind := self._recognise(path))}
        readable = [path for path in files if path in self._formats]
        readable = self._chooser.ahead_of_the_rest(readable, datasets) or readable
        for reader in {self._formats[path].reader for path in readable}:
            own = [path for path in readable if self._formats[path].reader is reader]
            parts = set(own) - set(reader.without_parts(own))
            readable = [path for path in readable if path not in parts]
            formats = {path: each for path, each in formats.items() if path not in parts}
        indexes = [path for path in readable if self._formats[path].reader.is_index]
        paths = [path for path in readable if not self._formats[path].reader.is_index]
        if len(indexes) == 1 or (indexes and not paths):
            try:
                found = self._scan_listed(indexes, datasets)
                kept = [p for each in found for p in [*each.other_files, *indexes, *paths]]
                self._note_unused_files(given, formats, kept)
                return found
            except NoFieldError:
                if not paths:
                    raise
        if not paths:
            refused = {p: each for p, each in formats.items() if isinstance(each, Refused)}
            counts = Counter(refused.values())
            if snapshots := [path for path in refused if refused[path].holds_snapshots]:
                path = max(snapshots, key=lambda each: counts[refused[each]])
                raise NotYetError(str(table.unreadable(path, refused[path])))
            holds, known = "matches" if given.is_glob else "holds", table.format_names()
            raise NotYetError(f"{given.location} {holds} no {known} file; check the path")
        chosen = self._chooser.choose(given, families_of(paths), datasets)
        self._note_unused_files(given, formats, [p for each in chosen.values() for p in each])
        found = []
        for pattern, members in chosen.items():
            members = with_damaged(members, [p for p in files if p not in self._formats])
            if self._growing:
                members = self._finished_files(members, datasets)
            wanted = datasets if self._chooser.has_names(chosen[pattern][0]) else ()
            stored = self._scan_files(members, wanted, alone and len(members) == 1, named=True)
            if len(chosen) > 1:
                stored = [replace(stored[0], name=field_name(pattern))]
            found += stored
        return found

    def _note_unused_files(
        self, given: Input, formats: dict[str, table.Format | Refused], used: list[str]
    ) -> None:
        left = formats.keys() - set(used)
        if skipped := [Path(p).name for p in formats if p in left and not is_time_file(p)]:
            note = Note(f"passed over in {given.location}: {names.listing(skipped, 5)}")
            self._notes.append(note)
            self._notes_of_unused_files.add(note)

    def _probe(self, path: str, datasets: tuple[str, ...]) -> list[StoredField]:
        """Return one file's fields as a trial, which leaves no trace in later scans."""
        kind = (self._formats.get(path) or table.require_readable(path)).reader
        return self._new_scanner(datasets).scan(kind, path, alone=False)

    def _finished_files(self, paths: list[str], datasets: tuple[str, ...]) -> list[str]:
        """Return the files before the first that a writer may still be at."""
        finished = []
        for path in paths:
            is_newest, kind = path == paths[-1], self._formats.get(path)
            try:
                if is_newest and not (kind and kind.reader.looks_finished(path)):
                    break
                self._scan_file(path, datasets if self._chooser.has_names(path) else (), False)
            except SdmdError:
                if not is_newest and time.time() - Path(path).stat().st_mtime > STRAGGLER_SECONDS:
                    raise
                break
            finished.append(path)
        # One file alone would be taken for a whole archive.
        if len(finished) < 2:
            raise NotYetError(f"fewer than two files like {paths[0]} are complete")
        return finished

    def _scan_files(
        self, paths: list[str], datasets: tuple[str, ...], alone: bool, named: bool = False
    ) -> list[StoredField]:
        """Return the fields of these files, joined. If `named`, their numbers count steps."""
        found = _concatenate_fields(self._scan_each(paths, datasets, alone))
        if repeated := _numbered_in_every_file(found[0], len(paths)):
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
            stems = [without_extension(path) for path in paths]
            numbers = names.numbers_in(stems)
            first = found[0].refs[0]
            untimed = not (first.times or first.part or self._options.trajectories)
            for at in range(1, len(paths)) if untimed else ():
                if numbers[at] == numbers[at - 1]:
                    raise SdmdError(
                        f"{paths[at - 1]} and {paths[at]} have the same number, so their order is "
                        "not known; leave one out, or give --trajectories if they are separate runs"
                    )
            if untimed:
                self._notes += names.order_warnings(stems)
            for stored in found:
                if len(stored.refs) == len(paths):
                    stored.refs = numbered(stored.refs, numbers)
        return found

    def _scan_each(
        self, paths: list[str], datasets: tuple[str, ...], alone: bool
    ) -> Iterator[list[StoredField]]:
        """Yield each file's fields, without opening a file that an earlier run has consumed."""
        first = self._scan_file(paths[0], datasets, alone)
        yield first
        # With fewer files than snapshots, some hold several.
        consumed = self._consumed
        consumed = consumed if consumed and consumed.archive_length <= len(paths) else None
        for position, path in enumerate(paths[1:], 1):
            described = consumed.described(path, position, first) if consumed else None
            yield described or self._scan_file(path, datasets, alone)

    def _scan_file(self, path: str, datasets: tuple[str, ...], alone: bool) -> list[StoredField]:
        """Return one file's fields, from an earlier scan if it is remembered and unchanged."""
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
        """Open one file, and return the same fields as were chosen in the files before it."""
        STOP.raise_if_overdue()
        recognised = None if self._consumed else self._formats.get(path)
        kind = (recognised or table.require_readable(path)).reader
        key = (datasets, self._growing and alone)
        if key not in self._scanners or alone:
            self._scanners[key] = self._new_scanner(*key)
        return self._scanners[key].scan(kind, path, alone)

    def _new_scanner(self, datasets: tuple[str, ...], growing: bool = False) -> FieldScanner:
        times = self._options.times
        return FieldScanner(
            datasets, self._options, None if names_a_file(times) else times, growing
        )

    def _recognise(self, path: str) -> table.Format | Refused | None:
        """Remember the file's reader. One without is looked at again, as it may be half written."""
        STOP.raise_if_overdue()
        template = names.template(path) if self._consumed else ""
        try:
            known = self._formats.get(path) or self._formats_by_name.get(template)
            found = known or table.format_of(path)
        except OSError as error:
            if system_errno(error) and not isinstance(error, PermissionError):
                raise read_error(path, error) from None
            return None
        if isinstance(found, table.Format):
            self._formats[path] = found
            if self._consumed and not (found.has_directories or found.reader.is_index):
                self._formats_by_name[template] = found
        return found


def _numbered_in_every_file(stored: StoredField, n_files: int) -> list[str]:
    """Return the numbered datasets, without times, that all files have alike: perhaps fields."""
    stored_names = [ref.name for ref in stored.refs]
    first = stored_names[: len(stored_names) // n_files]
    is_repeated = n_files > 1 and first * n_files == stored_names
    if not is_repeated or len(set(first)) < 2 or stored.refs[0].times:
        return []
    numbered_part = next(part for part in names.shared_pattern(first).split("/") if "*" in part)
    return [] if STEP_WORDS.fullmatch(names.stem_of(numbered_part).lower()) else first


def _concatenate_fields(parts: Iterable[list[StoredField]]) -> list[StoredField]:
    """Join the fields of several files or inputs, each with its arrays one part after another."""
    joined: list[StoredField] = []
    for part in parts:
        joined = joined or [replace(each, refs=[], other_files=[], notes=[]) for each in part]
        if len(part) != len(joined):
            raise SdmdError(
                f"{part[0].refs[0].path} has {len(part)} fields, but the inputs before it have "
                f"{len(joined)}; name the same fields in each"
            )
        for whole, each in zip(joined, part, strict=True):
            whole.refs += each.refs
            whole.other_files += each.other_files
            whole.notes += each.notes[: max(MAX_NOTES - len(whole.notes), 0)]
    return joined
