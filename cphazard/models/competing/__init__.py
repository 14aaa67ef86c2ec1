"""Causes that compete, each with a model of its own."""
