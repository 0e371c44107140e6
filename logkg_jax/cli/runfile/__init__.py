"""Run files: TOML that describes a run, a sweep or a fit."""
