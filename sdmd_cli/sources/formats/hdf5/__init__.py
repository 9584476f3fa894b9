"""HDF5, and what is built on it: NetCDF-4, MATLAB 7.3, openPMD."""
