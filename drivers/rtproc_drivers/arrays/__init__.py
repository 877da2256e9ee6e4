"""I/Q in .npy, .npz, MATLAB, NetCDF and HDF5 files, read by a small TOML description."""

from rtproc_drivers.arrays.driver import ArrayDriver

__all__ = ["ArrayDriver"]
