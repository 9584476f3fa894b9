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
    """data.h5:u gives data.sdmd; a glob, what stands before its wildcard, or its directory."""
    if first_input == STANDARD_INPUT:
        return Path("stdin.sdmd")
    given = Input.parse(first_input)
    path = Path(given.location)
    if given.is_glob:
        path = Path(re.split(r"[*?\[]", given.location)[0].rstrip("-_=."))
    stem = path.resolve().name if path.is_dir() else path.name if given.is_glob else path.stem
    return Path(f"{stem.removesuffix('.zarr') or 'result'}.sdmd")


def refuse_result_as_input(reading: ReadOptions) -> None:
    """Its arrays can be read like any others, if --dataset names one."""
    for path in map(Path, () if reading.datasets else reading.inputs[:1]):
        inside, own = path, paths_in(path).files
        if own[0].is_file() and all(each in own or each.name[0] == "." for each in path.iterdir()):
            inside = own[0]
        if inside.is_file() and is_checkpoint(inside):
            raise SdmdError(
                f"{path} is a result of sdmd, not an archive. To go on with its run, or to solve "
                "it "
                f"with other options, use: sdmd resume {quoted(path)}"
            )


def with_absolute_paths(settings: StreamOptions) -> StreamOptions:
    """With paths that hold from any directory."""

    def each_absolute(texts: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(t if t == STANDARD_INPUT else Input.parse(t).absolute() for t in texts)

    reading = replace(settings.reading, inputs=each_absolute(settings.reading.inputs))
    if reading.times and names_a_file(reading.times):
        reading = replace(reading, times=Input.parse(reading.times).absolute())
    weights = tuple(t if means_cell_sizes(t) else each_absolute((t,))[0] for t in settings.weights)
    return replace(settings, reading=reading, mask=each_absolute(settings.mask), weights=weights)


def with_inputs(reading: ReadOptions, inputs: tuple[str, ...]) -> ReadOptions:
    """The run's way of reading, for other inputs. What cannot apply to them is left behind."""
    if not inputs:
        return reading
    if STANDARD_INPUT in inputs:
        if reading.is_stream:
            return replace(reading, inputs=inputs)
        kept = {
            name: getattr(reading, name)
            for name in ("start", "stop", "step", "select", "pairs", "precision")
        }
        return ReadOptions(inputs, **kept)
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
            if Path(files[-1]).is_dir():  # a store, whose stamp leaves out its larger arrays
                with contextlib.suppress(SdmdError):  # reported when it is read
                    files += sorted(
                        OpenFiles().variable(find_array(text, [option], is_field=True)).files()
                    )
    return files


def control_file(solving: SolveOptions) -> list[str]:
    return [Input.parse(solving.control).location] if solving.control else []


def files_read_by(settings: StreamOptions) -> list[str]:
    """Every file that a run with these settings read, as far as can still be told."""
    files = mask_and_weight_files(settings)
    if settings.reading.is_stream:
        return files
    try:
        return files + open_source(replace(settings.reading, dt_is_given=True)).contents.files
    except SdmdError:
        named = [Input.parse(text) for text in settings.reading.inputs]
        return files + [p for i in named for p in (i.files() if i.is_collection else [i.location])]


def input_exists(text: str) -> bool:
    given = Input.parse(text)
    return bool(given.files()) if given.is_collection else Path(given.location).exists()
