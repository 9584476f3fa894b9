"""The pass over the archive: the loop, its state, and what a block goes through."""
