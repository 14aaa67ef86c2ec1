"""A rate for each segment times a common clock: the step, Weibull and event models."""
