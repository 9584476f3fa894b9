"""A path that a result stores is a hint: files are copied, moved and written over."""

import shutil
from pathlib import Path

import numpy as np

from tests.cli import modes, refused, sdmd
from tests.reference import waves

DATA = waves(60, 80, noise=0.01)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_checkpoint_path_that_another_run_has_taken():
    np.save("a.npy", DATA)
    np.save("b.npy", DATA[::2])
    own = sdmd("run", "a.npy", "--checkpoint", "ck.h5").stdout
    Path("ck.h5").rename("kept.h5")
    sdmd("run", "b.npy", "--checkpoint", "ck.h5")
    for verb in "spectrum", "tones", "resume", "plot":
        refused(verb, "a.sdmd", says="another run")
    assert sdmd("spectrum", "kept.h5").stdout == own


def test_old_copy_of_a_checkpoint_leaves_later_results():
    np.save("a.npy", DATA[:40])
    sdmd("run", "a.npy")
    shutil.copy("a.sdmd/checkpoint.h5", "old.h5")
    np.save("a.npy", DATA)
    sdmd("resume", "a.sdmd")
    before = contents("a.sdmd")
    refused("resume", "old.h5", says=["is a copy", "-o NEW.sdmd"])
    assert contents("a.sdmd") == before
    sdmd("resume", "old.h5", "-o", "new.sdmd")
    assert modes("new.sdmd")["n_snapshots"] == 80


def test_copied_folder_never_writes_into_its_original():
    Path("original").mkdir()
    np.save("original/a.npy", DATA)
    sdmd("run", "original/a.npy", "--checkpoint", "original/ck.h5", "-o", "original/a.sdmd")
    shutil.copytree("original", "copy")
    before = contents("original")
    for named in "copy/a.sdmd", "copy/ck.h5":
        refused("resume", named, "--rank", 1, says="is a copy")
    assert contents("original") == before


def test_archive_that_moved_with_its_result():
    Path("old").mkdir()
    np.save("old/a.npy", DATA[:40])
    sdmd("run", "old/a.npy", "-o", "old/a.sdmd")
    Path("old").rename("new")
    np.save("new/a.npy", DATA)
    said = sdmd("resume", "new/a.sdmd").stderr
    assert "old/a.npy is gone" in said
    assert "sdmd resume new/a.sdmd/checkpoint.h5 INPUT" in said
    sdmd("resume", "new/a.sdmd/checkpoint.h5", "new/a.npy")
    assert modes("new/a.sdmd")["n_snapshots"] == 80
