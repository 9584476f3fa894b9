"""EnSight Gold. The case file is also read here, to know which file holds what."""

import glob
import re
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.reader import head_of
from sdmd_cli.sources.formats.vtk.layout import Key
from sdmd_cli.sources.formats.vtk.library import binding, fields
from sdmd_cli.sources.formats.vtk.library.binding import damaged, new, output_as_error
from sdmd_cli.sources.formats.vtk.library.series import Series, no_steps
from sdmd_cli.sources.formats.vtk.library.vtk_files import require_last_line
from sdmd_cli.sources.times import stored_times

_VARIABLE = re.compile(r"^\s*(?:scalar|vector|tensor \w+) per (node|element):(.*)", re.MULTILINE)
_ENTRY = re.compile(r"^\s*([a-z ]+):(.*(?:\n[-+.\deE\s]*$)*)", re.MULTILINE)
_TAIL_BYTES = 1 << 16  # enough to find a file's last keyword behind any blank lines
_NOT_A_VALUE = re.compile(rb"\n[ \t]*(?!nan|inf)(?:part\s+\d|[a-z]|\r?(?=\n)|\Z)")


class Case(Series):
    kind = "ensight"

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._folder = Path(path).parent
        text = re.sub(r"(?m)^\s*#.*", "", Path(path).read_text(errors="replace"))
        if not re.search(r"(?i)type:\s*ensight\s+gold", text):
            raise SdmdError(f"{path} is not EnSight Gold, the only kind that is read; save it so")
        try:
            # Each time set, as the number of each time's file.
            self._sets = dict(map(self._parse_time_set, re.split(r"(?=time set:)", text)[1:]))
            self._variables = dict(map(self._parse_variable, _VARIABLE.findall(text)))
            model = shlex.split(dict(_ENTRY.findall(text))["model"].partition("\n")[0])
            self._model = next(word for word in model if not word.isdecimal())
        except (KeyError, ValueError, IndexError, StopIteration) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise SdmdError(f"{path} is damaged or cut short ({cause}); write it again") from None
        if not self._sets:
            raise no_steps(path)
        # VTK looks for the end of such a line for ever.
        require_last_line(path, bool(re.search(r"per \w+:.*\Z", text)))
        times = sorted({time for each in self._sets.values() for time in each})
        self.times = stored_times(np.array(times), "the case's time values")

    def list_arrays(self, step: int) -> list[Key]:
        return list(self._variables)

    def load_blocks(self, step: int, keys: list[Key]) -> list[Any]:
        assert self.times
        time = float(self.times.values[step])
        paths = [self._variable_file(key, time) for key in keys]
        # A reader's cache of the mesh fails at its second step.
        reader = new("IOEnSight", "vtkEnSightGoldCombinedReader")
        with output_as_error(self.label(step)):
            reader.SetCaseFileName(str(Path(self.path).absolute()))
            reader.UpdateInformation()
            binding.select_arrays(reader, keys)
            # It takes the last step that is not later, by times that it may have rounded.
            reader.UpdateTimeStep(min(binding.times_of(reader), key=lambda t: abs(t - time)))
        blocks = binding.leaf_blocks(reader.GetOutputDataObject(0))
        for key, path in zip(keys, paths, strict=True):
            holders = [blocks[at] for at in fields.blocks_with(blocks, key)]
            arrays = (binding.data_of(each, key.center).GetArray(key.name) for each in holders)
            _require_value_count(path, sum(each.GetNumberOfValues() for each in arrays))
        return blocks

    def other_files(self, keys: list[Key]) -> list[str]:
        names = [self._model, *(self._variables[key][1] for key in keys)]
        patterns = (glob.escape(name).replace("[*]", "[0-9]") for name in names)
        found = (glob.glob(each, root_dir=self._folder) for each in patterns)  # noqa: PTH207
        return [str(self._folder / name) for each in found for name in sorted(each)]

    def _variable_file(self, key: Key, time: float) -> str:
        """Return the file that holds a variable at this time."""
        number, name = self._variables[key]
        numbers = {time: 0} if number is None else self._sets[number]
        if time not in numbers:  # VTK would repeat the values of the time before
            raise SdmdError(
                f"{self.path} has {key.name} at other times, and not at {time:g}; leave that step "
                "out with --start, --stop or --step, or keep one time set in the case file"
            )
        return str(self._folder / re.sub(r"\*+", lambda m: f"{numbers[time]:0{len(m[0])}}", name))

    def _parse_variable(self, line: tuple[str, str]) -> tuple[Key, tuple[int | None, str]]:
        """Return a variable's name, and the number of its time set and pattern of its files."""
        *sets, name, file = shlex.split(line[1])
        number = int(sets[0]) if sets else None
        if not sets and "*" in file:
            number = next(iter(self._sets), None)
        return Key("Node" if line[0] == "node" else "Cell", name), (number, file)

    def _parse_time_set(self, text: str) -> tuple[int, dict[float, int]]:
        """Return a time set's number, and the number of each time's file."""
        said = {key.strip(): value.split() for key, value in reversed(_ENTRY.findall(text))}
        for key in "time values", "filename numbers":
            if f"{key} file" in said:
                said[key] = (self._folder / said[f"{key} file"][0].strip('"')).read_text().split()
        count, times = int(said["number of steps"][0]), list(map(float, said["time values"]))
        if not len(set(times)) == len(times) == count:
            raise ValueError(f"it has {len(set(times))} different times for {count} steps")
        start = int(said.get("filename start number", ["0"])[0])
        step = int(said.get("filename increment", ["1"])[0])
        numbers = said.get("filename numbers") or [str(start + step * n) for n in range(count)]
        return int(said["time set"][0]), dict(zip(times, map(int, numbers), strict=True))


def _require_value_count(path: str, count: int) -> None:
    """Raise if a text file has fewer than `count` values, as VTK would make up the rest."""
    if b"\0" in (head := head_of(path)) or not head:
        return
    require_last_line(path, is_text=True)
    with Path(path).open("rb") as file:
        if file.readline().startswith(b"BEGIN TIME STEP"):  # all steps in one file
            file.seek(max(Path(path).stat().st_size - _TAIL_BYTES, 0))
            if not re.search(rb"(END TIME STEP|FILE_INDEX)\s*\Z", file.read()):
                raise damaged(path, "its last step does not end")
            return
        text = b"\n" + file.read()
    others = _NOT_A_VALUE.findall(text)
    found = text.count(b"\n") - sum(each.count(b"\n") for each in others)
    if found < count and b" partial" not in text:
        raise damaged(path, f"it has {found:,} of {count:,} values")
