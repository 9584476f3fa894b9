import os
import subprocess
from pathlib import Path

import pytest

from sdmd_cli.quoting import quoted

NAMES = [
    b"a b",
    b"p$(x)`y`",
    b"it's",
    b"caf\xe9",
    b"\xe97\\'",
    b"two\nlines",
    b"\x1b[2J",
    b"*",
    b"",
]


@pytest.mark.parametrize("name", NAMES)
def test_bash_reads_a_quoted_name_back(name):
    word = quoted(os.fsdecode(name))
    assert word.isprintable()
    assert subprocess.check_output(["bash", "-c", f"printf '[%s]' {word}"]) == b"[" + name + b"]"


def test_a_path_is_never_taken_for_an_option():
    assert quoted("-o", Path("-out")) == "-o ./-out"
