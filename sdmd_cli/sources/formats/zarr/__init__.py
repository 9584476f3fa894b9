"""Zarr stores of versions 2 and 3 in a local directory."""
