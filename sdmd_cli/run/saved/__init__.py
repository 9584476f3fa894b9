"""What a run leaves on disk, and the checks before anything goes on from it."""
