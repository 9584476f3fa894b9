"""Which of the files in a directory are the archive, by their names and a look into a few."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from itertools import starmap
from pathlib import Path

from sdmd_cli.errors import SdmdError
from sdmd_cli.quoting import quoted
from sdmd_cli.sources import names
from sdmd_cli.sources.discovery.inputs import Input
from sdmd_cli.sources.formats.choice import NoFieldError
from sdmd_cli.sources.formats.reader import StoredField
from sdmd_cli.sources.formats.table import Format
from sdmd_cli.sources.names import without_extension
from sdmd_cli.sources.timing.vectors import is_time_file

Families = dict[str, list[str]]


def families_of(paths: list[str]) -> Families:
    by_stem = defaultdict(list)
    for path in paths:
        by_stem[without_extension(path)].append(path)
    return {
        pattern: [path for stem in stems for path in by_stem[stem]]
        for pattern, stems in names.families(by_stem).items()
    }


def with_damaged(members: list[str], others: list[str]) -> list[str]:
    """A file named like the others but not readable is a damaged step, not a stranger."""
    shapes = {names.template(path).lower() for path in members} if others else set()
    damaged = [path for path in others if names.template(path).lower() in shapes]
    if not damaged:
        return members
    return [path for paths in families_of(members + damaged).values() for path in paths]


def prefer(families: Families, keys: list[str]) -> Families:
    return {key: families[key] for key in keys} or families


def field_name(pattern: str) -> str:
    name = Path(pattern).name
    return name.replace("*", "").strip("-_=. ") or "field"


def without_grid_files(families: Families) -> Families:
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
    return prefer(families, rest + [k for k in grids if not has_steps and size([k]) > size(rest)])


def named_families(given: Input, families: Families, datasets: tuple[str, ...]) -> Families:
    by_name = {field_name(pattern): pattern for pattern in families}
    for name in datasets:
        if name not in by_name:
            raise SdmdError(
                f"{given.location} has no NPY files named {name!r}; "
                f"it holds {names.listing(list(by_name))}"
            )
    return {by_name[name]: families[by_name[name]] for name in datasets}


class FileChooser:
    def __init__(
        self,
        formats: Mapping[str, Format],
        probe: Callable[[str, tuple[str, ...]], list[StoredField]],
        are_trajectories: bool,
    ) -> None:
        """`probe` gives the fields of a file, by the names that --dataset has."""
        self._formats, self._probe, self._are_trajectories = formats, probe, are_trajectories

    def ahead_of_the_rest(self, paths: list[str], datasets: tuple[str, ...]) -> list[str]:
        """Solvers write VTK or MATLAB files beside their archive. If the formats that do not give
        way hold one, their files, and any that are named like them; else nothing."""
        first = [path for path in paths if not self._formats[path].gives_way]
        if len(first) == len(paths):
            return paths
        families = families_of([path for path in first if not is_time_file(path)])

        others = set(paths) - set(first)
        cases = [
            path
            for path in others
            if self._formats[path].shares_directories and Path(path).is_dir()
        ]

        def is_an_archive(key: str, members: list[str]) -> bool:
            path = members[0]
            if "*" not in key and names.describes_the_grid(Path(key).name):
                return False
            if self._is_by_sdmd(path) or (len(members) == 1 and self._a_case_has(cases, datasets)):
                return False
            if datasets and not self.has_names(path):
                return field_name(key) in datasets
            if len(members) > 1 and not self.has_names(path):
                return True
            with suppress(SdmdError):
                if len(members) == 1 and not self._has_times(path, datasets):
                    return len(self._probe(path, datasets)[0].refs) > 1 or len(others) < 2
            return self._has_field(path, datasets)

        if not any(starmap(is_an_archive, families.items())):
            return []
        shapes = {names.template(path).lower() for path in first}
        return [path for path in paths if names.template(path).lower() in shapes]

    def choose(self, given: Input, families: Families, datasets: tuple[str, ...]) -> Families:
        """The files to read: one list, or one for each field if only the files have names."""
        with_names = {key: paths for key, paths in families.items() if self.has_names(paths[0])}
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
        if self._are_trajectories or all(
            key in with_names and self._says_its_place(families[key][0], datasets)
            for key in families
        ):
            return {given.location: everything}
        fields = [field_name(key) for key in families]
        remedy = f"a quoted glob such as {quoted(next(iter(families)) + '.*')}"
        if not with_names:
            remedy = f"--dataset {quoted(fields[0])} (repeat it to stack fields), or {remedy}"
        raise SdmdError(
            f"{given.location} holds several series, and no times that would order them: "
            f"{names.listing([Path(key).name for key in families])}. Choose one with {remedy}; "
            "or list the files in the order of time"
        )

    def has_names(self, path: str) -> bool:
        return path in self._formats and self._formats[path].reader.has_names

    def _is_by_sdmd(self, path: str) -> bool:
        """A reconstruction has the names, the shape and the times of its archive."""
        with suppress(SdmdError, OSError), closing(self._formats[path].reader(path)) as reader:
            return reader.root.text("format").startswith("sdmd ")
        return False

    def _a_case_has(self, cases: list[str], datasets: tuple[str, ...]) -> bool:
        with suppress(SdmdError):
            return any(self._probe(each, datasets) for each in cases)
        return False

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
