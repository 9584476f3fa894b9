"""Time series that VTK reads: its own files, OpenFOAM, EnSight, Exodus and Nek5000."""
