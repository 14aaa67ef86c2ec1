"""The exact posterior of a step hazard, by conjugacy, quadrature and forward recursions."""
