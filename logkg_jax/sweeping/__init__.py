"""Many runs over a grid of values."""
