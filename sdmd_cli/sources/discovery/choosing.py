"""Which of the files in a directory are the archive, by their names and a look into a few."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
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
    """Group paths that differ only in numbers and extension, by pattern and in numeric order."""
    by_stem = defaultdict(list)
    for path in paths:
        by_stem[without_extension(path)].append(path)
    return {
        pattern: [path for stem in stems for path in by_stem[stem]]
        for pattern, stems in names.families(by_stem).items()
    }


def with_damaged(members: list[str], others: list[str]) -> list[str]:
    """Add to a series the unreadable `others` that are named like it: they are damaged steps."""
    shapes = {names.template(path).lower() for path in members} if others else set()
    damaged = [path for path in others if names.template(path).lower() in shapes]
    if not damaged:
        return members
    return [path for paths in families_of(members + damaged).values() for path in paths]


def _only_if_any(families: Families, keys: list[str]) -> Families:
    """Return the families with these keys, or all of them if there are no keys."""
    return {key: families[key] for key in keys} or families


def field_name(pattern: str) -> str:
    """Return the name of the field in files of this pattern: u for out/u_*."""
    name = Path(pattern).name
    return name.replace("*", "").strip("-_=. ") or "field"


def without_grid_files(families: Families) -> Families:
    """Drop files such as mesh.h5 and points.npy; but an X.npy larger than the rest is no grid."""
    grids = [
        key
        for key in families
        if "*" not in key and Path(key).name != "T" and names.describes_the_grid(Path(key).name)
    ]

    def size(keys: Iterable[str]) -> int:
        return sum(Path(families[key][0]).stat().st_size * len(families[key]) for key in keys)

    rest = [key for key in families if key not in grids]
    has_steps = any(len(families[key]) > 1 for key in rest)
    return _only_if_any(
        families, rest + [k for k in grids if not has_steps and size([k]) > size(rest)]
    )


def named_families(given: Input, families: Families, datasets: tuple[str, ...]) -> Families:
    """Return the series of NPY files that --dataset names, and raise if one is not there."""
    by_name = {field_name(pattern): pattern for pattern in families}
    for name in datasets:
        if name not in by_name:
            raise SdmdError(
                f"{given.location} has no NPY files named {name!r}; "
                f"it holds {names.listing(list(by_name))}"
            )
    return {by_name[name]: families[by_name[name]] for name in datasets}


@dataclass
class FileChooser:
    """Picks the files of an archive from among those of a directory or a glob."""

    _formats: Mapping[str, Format]  # by path
    _probe: Callable[[str, tuple[str, ...]], list[StoredField]]  # a file's fields, for --dataset
    _are_trajectories: bool

    def ahead_of_the_rest(self, paths: list[str], datasets: tuple[str, ...]) -> list[str]:
        """Return an archive's files in NPY, HDF5 or XDMF, and any named like them; [] if none.

        Solvers write VTK or MATLAB files beside their archive, and those give way to it.
        """
        first = [path for path in paths if not self._formats[path].gives_way]
        if len(first) == len(paths):
            return paths
        families = families_of([path for path in first if not is_time_file(path)])
        others = set(paths) - set(first)
        cases = [p for p in others if self._formats[p].shares_directories and Path(p).is_dir()]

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
        """Return the files to read: one series, or one a field if only the files have names."""
        with_names = {key: paths for key, paths in families.items() if self.has_names(paths[0])}
        if datasets and not with_names:
            return named_families(given, families, datasets)
        families = with_names if datasets else families
        families = _only_if_any(families, [k for k in families if not is_time_file(families[k][0])])
        families = without_grid_files(families)
        if len(families) > 1:
            named = (key for key in families if key in with_names)
            empty = {key for key in named if not self._has_field(families[key][0], datasets)}
            families = _only_if_any(families, [key for key in families if key not in empty])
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
        families = _only_if_any(families, wanted)
        if len(families) == 1:
            return families
        everything = [path for paths in families.values() for path in paths]
        if self._are_trajectories or all(
            key in with_names and self._has_times_or_rank(families[key][0], datasets)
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
        """Tell whether the file's format names its arrays, so that --dataset can choose one."""
        return path in self._formats and self._formats[path].reader.has_names

    def _is_by_sdmd(self, path: str) -> bool:
        """Tell whether sdmd wrote the file: a reconstruction looks just like its archive."""
        with suppress(SdmdError, OSError), closing(self._formats[path].reader(path)) as reader:
            return reader.root.text("format").startswith("sdmd ")
        return False

    def _a_case_has(self, cases: list[str], datasets: tuple[str, ...]) -> bool:
        """Tell whether one of these OpenFOAM cases has the fields that are asked for."""
        with suppress(SdmdError):
            return any(self._probe(each, datasets) for each in cases)
        return False

    def _has_times(self, path: str, datasets: tuple[str, ...]) -> bool:
        return self._probe(path, datasets)[0].refs[0].times is not None

    def _has_times_or_rank(self, path: str, datasets: tuple[str, ...]) -> bool:
        ref = self._probe(path, datasets)[0].refs[0]
        return ref.times is not None or ref.part is not None

    def _has_field(self, path: str, datasets: tuple[str, ...]) -> bool:
        """Tell whether a file has the fields asked for. A damaged one counts, to be reported."""
        try:
            self._probe(path, datasets)
        except SdmdError as error:
            return not isinstance(error, NoFieldError)
        return True
