"""NetCDF, with the CF conventions."""
