"""What runs in the worker, the only process that imports VTK."""
