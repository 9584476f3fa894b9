"""What is kept while snapshots stream by, and the update that keeps it."""
