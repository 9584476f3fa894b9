"""What is really in a record: the optimized fit, its tones, and the findings."""
