"""The bounds on what a file can make its reader do. docs/input.md lists them."""

import os
from collections.abc import Hashable, Sequence
from math import prod
from pathlib import Path

from sdmd_cli.errors import SdmdError

# Only links, includes and claimed sizes make a listing longer than what is stored. So the bound
# grows with the stored entries: a long record never meets it, and a small file meets it at once.
BASE_WORK = 250_000
WORK_PER_ENTRY = 100
OPENING_WORK = 20  # of an entry that has to be opened as a file, and not only named
BYTES_PER_ENTRY = 32  # where entries are not counted, as in XML
MAX_DEPTH = 64  # far below Python's limit on recursion
MAX_AXES = 31  # HDF5 stores 32, and the modes of a snapshot have one more than it
MAX_VALUES = 2**62  # so that an index fits 64 bits
MAX_CLAIMED_STEPS = 10**7  # each takes memory before any is read
MAX_TEXT_BYTES = 512 << 20  # a million steps of XDMF


class LimitError(SdmdError):
    """A file is past one of the limits."""


class Budget:
    """The work that is left for listing one file, with all that it links to."""

    def __init__(self, label: str, work_per_visit: int = 1) -> None:
        self._label, self._work_per_visit = label, work_per_visit
        self._limit, self._spent = BASE_WORK, 0
        self._seen: set[Hashable] = set()

    def visit(self, key: Hashable, n_entries: int, depth: int = 0) -> None:
        """Count a visit to the entries of a group or file. Only the first raises the limit."""
        if key not in self._seen:
            self._seen.add(key)
            self._limit += WORK_PER_ENTRY * n_entries
        self.spend(n_entries * self._work_per_visit, depth)

    def spend(self, work: int, depth: int = 0) -> None:
        """Count work that is done at this depth of nesting, and raise past either limit."""
        require_depth(self._label, depth)
        self._spent += work
        if self._spent > self._limit:
            raise LimitError(
                f"{self._label} links to or claims far more than it stores: listing it passes the "
                f"limit of {BASE_WORK:,} visits and {WORK_PER_ENTRY} for each stored entry; "
                "remove the repeated links or includes, or write the fields to a file of their own"
            )


def require_depth(label: str, depth: int) -> None:
    """Raise if groups, links or includes nest deeper than the limit allows."""
    if depth > MAX_DEPTH:
        raise LimitError(
            f"{label} refers to itself, or nests deeper than the limit of {MAX_DEPTH} levels; "
            "remove the loop, or write the fields to a file of their own"
        )


def require_shape(label: str, shape: Sequence[int]) -> None:
    """Raise if an array has more axes or values than the limits allow."""
    if len(shape) > MAX_AXES:
        raise LimitError(
            f"{label} has {len(shape)} axes, and the limit is {MAX_AXES}; save it with fewer"
        )
    if prod(filter(None, shape)) > MAX_VALUES:
        raise LimitError(f"{label} claims more values than the limit of 2^62; write it again")


def require_steps(label: str, count: int) -> None:
    """Raise if a file claims more steps or entries than the limit allows."""
    if count > MAX_CLAIMED_STEPS:
        raise LimitError(
            f"{label} claims {count:,} entries, and the limit is {MAX_CLAIMED_STEPS:,}; correct "
            "it, or split the steps among several files"
        )


def read_text_file(path: str | Path) -> bytes:
    """Return the bytes of a file of XML or JSON, which is parsed whole."""
    with Path(path).open("rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_TEXT_BYTES:
            raise LimitError(
                f"{path} is larger than the limit for XML and JSON, {MAX_TEXT_BYTES >> 20} MiB; "
                "split it into several files, each with some of the steps"
            )
        return file.read()
