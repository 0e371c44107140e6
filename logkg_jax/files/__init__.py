"""Results in NetCDF files of format 1, whose specification is docs/files.md."""
