"""The netCDF file of a run, and the result that it holds."""
