"""Which files, which fields, and in what order."""
