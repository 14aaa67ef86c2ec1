"""The kinds of effect that an analysis weighs, and their sampler."""
