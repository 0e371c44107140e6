"""A small compiler from JAX programs on a box's fields to native kernels for the CPU."""
