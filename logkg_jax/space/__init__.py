"""Grids, walls, and the operators and norms on them."""
