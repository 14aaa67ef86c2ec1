"""Simulation studies and benchmarks. They fit through the public interface only."""
