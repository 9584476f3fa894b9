"""The cores, the memory and the MPI ranks that a job may use."""
