"""The worker's loop: a request in, an answer out, and whatever VTK prints as an error."""

import os
import re
import resource
import sys
import tempfile
from typing import Any

from sdmd_cli.errors import SdmdError, read_error, retried_if_stale
from sdmd_cli.sources.formats.vtk import wire
from sdmd_cli.sources.formats.vtk.library import requests
from sdmd_cli.sources.formats.vtk.library.binding import MissingExtraError


def serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a crash leaves no file in the case
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    with tempfile.TemporaryFile() as log:
        os.dup2(log.fileno(), 2)
    while True:
        try:
            folder, path, function, arguments = wire.receive(sys.stdin.buffer)
        except EOFError:
            os._exit(0)
        os.chdir(folder)
        wire.send(answers, _answer(path, function, arguments))


def _answer(path: str, function: str, arguments: tuple[Any, ...]) -> Any:
    try:
        return _serve_one(function, arguments)
    except Exception as error:
        if isinstance(error, MissingExtraError):
            return SdmdError(
                f"{path} needs VTK ({error}); install the vtk extra: pip install 'sdmd-cli[vtk]'"
            )
        if isinstance(error, SdmdError | MemoryError):
            return error
        cause = re.sub(r"\s+", " ", str(error)) or type(error).__name__
        otherwise = f"{path} cannot be read ({cause}); check that it is complete and readable"
        return read_error(getattr(error, "filename", None) or path, error, otherwise)


@retried_if_stale
def _serve_one(function: str, arguments: tuple[Any, ...]) -> Any:
    try:
        return getattr(requests, function)(*arguments)
    except Exception:
        requests.forget()  # a reader that has failed may keep stale data
        raise
