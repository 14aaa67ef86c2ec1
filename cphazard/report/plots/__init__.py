"""Matplotlib plots of a fit."""
