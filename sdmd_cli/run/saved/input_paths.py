"""The inputs as paths: where a run's results go by default, and how it finds its files again."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path

from sdmd_cli.errors import SdmdError
from sdmd_cli.quoting import quoted
from sdmd_cli.run.saved.directory import paths_in
from sdmd_cli.run.saved.metadata import StreamOptions
from sdmd_cli.solving import SolveOptions
from sdmd_cli.sources.array_files import means_cell_sizes
from sdmd_cli.sources.discovery.inputs import Input
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.formats.lookup import find_array
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.protocol import STANDARD_INPUT, ReadOptions
from sdmd_cli.sources.timing.vectors import names_a_file
from sdmd_cli.storage.checkpoint import is_checkpoint


def default_directory(first_input: str) -> Path:
    """Return the result directory for a run without -o: data.h5:u gives data.sdmd.

    A glob gives what stands before its wildcard, or its directory.
    """
    if first_input == STANDARD_INPUT:
        return Path("stdin.sdmd")
    given = Input.parse(first_input)
    path = Path(given.location)
    if given.is_glob:
        path = Path(re.split(r"[*?\[]", given.location)[0].rstrip("-_=."))
    stem = path.name if given.is_glob else path.stem
    if path.is_dir():
        stem = path.resolve().name
    return Path(f"{stem.removesuffix('.zarr') or 'result'}.sdmd")


def refuse_result_as_input(reading: ReadOptions) -> None:
    """Refuse to read a result of sdmd as an archive, unless --dataset names an array in it."""
    for path in map(Path, () if reading.datasets else reading.inputs[:1]):
        inside, own = path, paths_in(path).files
        if own[0].is_file() and all(each in own or each.name[0] == "." for each in path.iterdir()):
            inside = own[0]
        if inside.is_file() and is_checkpoint(inside):
            raise SdmdError(
                f"{path} is a result of sdmd, not an archive. To go on with its run, or to solve "
                f"it with other options, use: sdmd resume {quoted(path)}"
            )


def with_absolute_paths(settings: StreamOptions) -> StreamOptions:
    """Return the options with paths that hold from any working directory."""

    def absolute(text: str) -> str:
        return text if text == STANDARD_INPUT else Input.parse(text).absolute()

    reading = replace(settings.reading, inputs=tuple(map(absolute, settings.reading.inputs)))
    if reading.times and names_a_file(reading.times):
        reading = replace(reading, times=Input.parse(reading.times).absolute())
    weights = tuple(text if means_cell_sizes(text) else absolute(text) for text in settings.weights)
    mask = tuple(map(absolute, settings.mask))
    return replace(settings, reading=reading, mask=mask, weights=weights)


def with_inputs(reading: ReadOptions, inputs: tuple[str, ...]) -> ReadOptions:
    """Return a run's read options for other inputs, without those that cannot apply to them."""
    if not inputs:
        return reading
    if STANDARD_INPUT in inputs:
        if reading.is_stream:
            return replace(reading, inputs=inputs)
        kept = "start", "stop", "step", "select", "pairs", "precision"
        return ReadOptions(inputs, **{name: getattr(reading, name) for name in kept})
    if any(Input.parse(text).dataset for text in inputs):
        return replace(reading, inputs=inputs, datasets=(), raw=None, shape=None)
    # FILE:DATASET, moved: the datasets are the same.
    named = [Input.parse(text).dataset for text in reading.inputs]
    named = named if len(named) == len(inputs) else named[:1] * len(inputs)
    inputs = tuple(
        f"{text}:{name}" if name else text for text, name in zip(inputs, named, strict=True)
    )
    return replace(reading, inputs=inputs, raw=None, shape=None)


def mask_and_weight_files(settings: StreamOptions) -> list[str]:
    weights = [text for text in settings.weights if not means_cell_sizes(text)]
    files = []
    for option, texts in ("mask", settings.mask), ("weights", weights):
        for text in texts:
            files.append(Input.parse(text).location)
            if Path(files[-1]).is_dir():  # a store, whose signature leaves out its larger arrays
                with contextlib.suppress(SdmdError):  # reported when it is read
                    array = find_array(text, [option], is_field=True)
                    files += sorted(OpenFiles().variable(array).files())
    return files


def control_file(solving: SolveOptions) -> list[str]:
    """Return the file that --control names, as a list of one or none."""
    return [Input.parse(solving.control).location] if solving.control else []


def files_read_by(settings: StreamOptions) -> list[str]:
    """Return every file that a run with these settings read, as far as can still be told."""
    files = mask_and_weight_files(settings)
    if settings.reading.is_stream:
        return files
    try:
        return files + open_source(replace(settings.reading, dt_is_given=True)).contents.files
    except SdmdError:
        named = [Input.parse(text) for text in settings.reading.inputs]
        return files + [p for i in named for p in (i.files() if i.is_collection else [i.location])]


def input_exists(text: str) -> bool:
    """Return whether an INPUT argument names a file, or a pattern or folder that has any."""
    given = Input.parse(text)
    return bool(given.files()) if given.is_collection else Path(given.location).exists()
