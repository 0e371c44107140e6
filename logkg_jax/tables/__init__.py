"""Observations from text tables, spreadsheets, `.npz` and NetCDF."""
