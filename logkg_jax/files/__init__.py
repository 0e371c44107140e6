"""Saved results, tables of observations, and run files."""
