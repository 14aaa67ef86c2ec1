"""Replications of the five papers, simulation studies and benchmarks. They use the public interface only."""
