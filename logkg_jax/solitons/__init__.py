"""Q-balls of any potential: their profiles, their stability, and both as initial data."""
