"""Formats that are recognised only to say what they are, and how to convert them."""

import re
import struct
from collections.abc import Callable
from dataclasses import dataclass

from sdmd_cli.quoting import quoted

_NUMBER = rb"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[nN]a[nN]|[iI]nf)"
_MAX_HEADER_LINES = 20  # a text with more before its numbers is prose, and no table
_LONG_LINE_BYTES = 2000  # half of a file's head: such a line probably goes on past it
# After this, each file has an NPY file beside it, and a directory of them is read in order.
_TO_NPY = 'import sys, numpy as np{}\nfor p in sys.argv[1:]: np.save(p + ".npy", {})'


@dataclass(frozen=True)
class Refused:
    """A format that is recognised but not read, and the way to convert it."""

    name: str
    matches: Callable[[bytes], object]  # a file's first bytes
    remedy: Callable[[str, bytes], str]  # from the path as a word of a command, and those bytes
    holds_snapshots: bool = True  # as a rule, so that a directory of them is refused by name

    def recognises(self, path: str, head: bytes) -> bool:
        return bool(self.matches(head))


def _refused_by_magic(
    name: str, signature: bytes, remedy: str, holds_snapshots: bool = True
) -> Refused:
    """Return the entry of a format whose files start with a pattern. {} is the path."""
    matches = re.compile(signature, re.DOTALL).match
    return Refused(name, matches, lambda path, _: remedy.format(path), holds_snapshots)


def _text_table_layout(head: bytes) -> tuple[int, str | None] | None:
    """Return the count of header lines and the separator; None if no table of numbers."""
    # The last line may be cut off anywhere.
    *lines, last = head.removeprefix(b"\xef\xbb\xbf").split(b"\n")
    lines += [last] if len(last) < _LONG_LINE_BYTES else [re.sub(rb"[,;\s]+[^,;\s]*$", b"", last)]
    for number, line in enumerate(lines[:_MAX_HEADER_LINES]):
        if (
            b"\0" not in head
            and _is_row_of_numbers(line)
            and all(map(_is_row_of_numbers, lines[number:-1][:3]))
        ):
            return number, next((mark for mark in ",;" if mark.encode() in line), None)
    return None


def _is_row_of_numbers(line: bytes) -> bool:
    words = re.split(rb"\s*[,;]\s*|\s+", line.strip())
    return all(re.fullmatch(_NUMBER, word) for word in words)


def _table_remedy(path: str, head: bytes) -> str:
    skipped, separator = _text_table_layout(head) or (0, None)
    options = f', delimiter="{separator}"' if separator else ""
    if skipped:
        options += f", skiprows={skipped}"
    script = _TO_NPY.format("", f'np.loadtxt(p{options}, encoding="utf-8-sig")')
    return (
        "convert it, or all such files at once, to NPY. A lone file then has a snapshot in each "
        f"row, and --select leaves out columns of times or coordinates:\n"
        f"{_python_command(script)} {path}"
    )


def _image_remedy(path: str, head: bytes) -> str:
    frames = 'np.squeeze([np.array(f.convert("F")) for f in S.Iterator(Image.open(p))])'
    script = _TO_NPY.format("; from PIL import Image, ImageSequence as S", frames)
    return (
        "convert it, or all such files at once, to NPY in shades of grey, with Pillow:\n"
        f"{_python_command(script)} {path}"
    )


def _is_matlab4(head: bytes) -> bool:
    """Recognise MATLAB 4 by its first variable's type, shape, complex flag and name."""
    for machine, order in enumerate("<>"):
        kind, _, _, is_complex, length = struct.unpack_from(f"{order}5I", head.ljust(20))
        if re.fullmatch(f"{machine}0[0-5][0-2]", f"{kind:04}") and is_complex < 2:
            if re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + length]):
                return True
    return False


def _matlab4_remedy(path: str, head: bytes) -> str:
    script = 'import sys, scipy.io as s\nfor p in sys.argv[1:]: s.savemat(p + ".mat", s.loadmat(p))'
    return f"convert it, or all such files at once, to version 5:\n{_python_command(script)} {path}"


def _hdf4_remedy(path: str, head: bytes) -> str:
    script = (
        "import sys, h5py; from pyhdf.SD import SD\n"
        "for p in sys.argv[1:]:\n"
        '  with h5py.File(p + ".h5", "w") as f:\n'
        "    s = SD(p)\n"
        "    for n in s.datasets(): v = s.select(n); f[n] = v[:]; f[n].attrs.update(v.attributes())"
    )
    return (
        "convert it, or all such files at once, to HDF5, after pip install pyhdf. An add_offset "
        "is then added after scaling, as in CF; check that it is meant so:\n"
        f"{_python_command(script)} {path}"
    )


def _python_command(script: str) -> str:
    """Return `python -c SCRIPT`, with line breaks left legible in a way that any shell takes."""
    return "python -c " + "'\n'".join(map(quoted, script.split("\n")))


_IMAGE = re.compile(rb"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a|II[*+]\0|MM\0[*+]|BM.{4}\0{4}", re.DOTALL)
UNSUPPORTED = [
    _refused_by_magic(
        "GRIB", rb"(.{0,80}\r\n)?GRIB.{3}[\1\2]", "convert it: cdo -f nc4 copy {} out.nc"
    ),
    Refused("HDF4", re.compile(b"\x0e\3\x13\1").match, _hdf4_remedy),
    Refused("a MATLAB 4 file", _is_matlab4, _matlab4_remedy),
    _refused_by_magic(
        "a zip archive", b"PK\3\4", "unpack it, and give what it holds: unzip {}", False
    ),
    _refused_by_magic("compressed with gzip", b"\x1f\x8b\x08", "unpack it: gzip -dk {}"),
    _refused_by_magic(
        "a pickle",
        rb"\x80[\x02-\x05]",
        "loading one can run any code, so save the array with numpy.save or h5py",
        False,
    ),
    Refused("an image", _IMAGE.match, _image_remedy),
    Refused("CSV or other text", _text_table_layout, _table_remedy),
]
