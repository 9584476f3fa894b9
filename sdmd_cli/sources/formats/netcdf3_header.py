"""As much of a NetCDF-3 header as tells how long its file has to be."""

from math import prod
from pathlib import Path

_ITEM_BYTES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))


class Header:
    """Of CDF-1, CDF-2 or CDF-5. Raises EOFError or LookupError if it is damaged."""

    def __init__(self, path: str) -> None:
        self._left = Path(path).stat().st_size
        with Path(path).open("rb") as self._file:
            version = self._take(4)[3]
            self._width = 8 if version == 5 else 4
            n_records = self._number()
            lengths = [(self._name(), self._number())[1] for _ in self._list()]
            self.attributes = self._attributes()
            fixed, recorded = [0], []
            for _ in self._list():
                self._name()
                shape = [lengths[self._number()] for _ in range(self._number())]
                self._attributes()
                size = _ITEM_BYTES[self._number(4)] * prod(filter(None, shape))
                self._number()  # its size, which overflows for a large one
                start = self._number(4 if version == 1 else 8)
                if shape[:1] == [0]:
                    recorded.append((start, size))
                else:
                    fixed.append(start + size)
        record = sum(size + -size % 4 for _, size in recorded)
        ends = [start + size + (n_records - 1) * record for start, size in recorded if n_records]
        self.file_bytes = max(fixed + ends)

    def _take(self, count: int) -> bytes:
        padded = count + -count % 4
        if padded > self._left:
            raise EOFError("it ends within its header")
        self._left -= padded
        return self._file.read(padded)[:count]

    def _number(self, width: int = 0) -> int:
        return int.from_bytes(self._take(width or self._width))

    def _name(self) -> str:
        return self._take(self._number()).decode(errors="replace")

    def _list(self) -> range:
        self._number(4)  # says what it is a list of
        return range(self._number())

    def _attributes(self) -> dict[str, bytes]:
        return {
            self._name(): self._take(_ITEM_BYTES[self._number(4)] * self._number())
            for _ in self._list()
        }
