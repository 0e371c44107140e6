"""The equation, its initial data, and the problem that joins them to a grid."""
