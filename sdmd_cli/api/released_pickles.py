"""Pickles of earlier releases name classes by the modules that held them then."""

import sys
from types import ModuleType

from sdmd_cli.run.saved.metadata import StreamOptions

MOVED_CLASSES = {"sdmd_cli.job.saved.record": {"Settings": StreamOptions}}


def provide_old_names() -> None:
    """Let `pickle` find each class that has moved under its former name."""
    for name, classes in MOVED_CLASSES.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)
