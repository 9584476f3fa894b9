"""Streaming dynamic mode decomposition. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from sdmd_cli.errors import SdmdError, SdmdWarning

if TYPE_CHECKING:
    from sdmd_cli.api.result import DMDResult, open_result
    from sdmd_cli.api.streaming import StreamingDMD

__version__ = "0.1.0"
__all__ = ["DMDResult", "SdmdError", "SdmdWarning", "StreamingDMD", "__version__", "open_result"]


def __getattr__(name: str) -> object:
    # Loaded on demand, so that the command can set BLAS's thread count before NumPy starts.
    if name in __all__:
        from sdmd_cli.api import result, streaming

        return getattr(streaming if name == "StreamingDMD" else result, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
