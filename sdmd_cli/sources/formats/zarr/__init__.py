"""Zarr stores of versions 2 and 3 in a local directory."""

from sdmd_cli.sources.formats.zarr.reader import ZarrReader

__all__ = ["ZarrReader"]
