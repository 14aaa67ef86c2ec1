"""Hazards given as functions of named parameters: two families with a change between them, or any other."""
