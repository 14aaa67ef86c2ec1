"""Findings, answers and warnings as sentences."""
