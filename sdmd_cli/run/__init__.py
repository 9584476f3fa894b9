"""A run: its state, the one pass over a source, its checks, paths and resources."""
