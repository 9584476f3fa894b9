"""From a checkpoint to answers: solving, findings and mode sets."""
