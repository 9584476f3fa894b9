"""A reader for each file format.

To add one, subclass `reader.Reader` and `tree.Variable`, and add a line to `table.FORMATS`.
`ContiguousArray` reads raw bytes of a file, and `LoadedArray` what a library has loaded.
"""
