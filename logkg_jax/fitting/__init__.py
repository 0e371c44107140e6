"""Fitting a problem to observed waveforms."""
