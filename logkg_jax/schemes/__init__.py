"""Time-stepping schemes and the Newton iteration that they share."""
