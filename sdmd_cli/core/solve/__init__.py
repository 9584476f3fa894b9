"""What is computed from the small state afterwards. Nothing here is of a snapshot's size."""
