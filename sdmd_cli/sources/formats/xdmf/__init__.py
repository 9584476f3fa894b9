"""XDMF: XML that says which stored array is which field at which time."""
