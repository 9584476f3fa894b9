"""Archives in, blocks of snapshots out."""
