"""`solve`, `resume` and `solve_batch`: from a user's arguments to a run."""
