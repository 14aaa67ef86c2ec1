"""Compiling, the cache of programs, stages and progress: all that leans on JAX's unstable parts, or on the system."""
