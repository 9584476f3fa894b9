"""The figure of a result. Only `drawing` and `panels` import matplotlib."""
