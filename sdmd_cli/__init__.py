"""Streaming dynamic mode decomposition. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from sdmd_cli.errors import SdmdError

if TYPE_CHECKING:
    from sdmd_cli.core.api import DMDResult, StreamingDMD

__version__ = "0.1.0"
__all__ = ["DMDResult", "SdmdError", "StreamingDMD", "__version__"]


def __getattr__(name: str) -> object:
    # Loaded on demand, so that the command can set BLAS's thread count before NumPy starts.
    if name in __all__:
        from sdmd_cli.core import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
