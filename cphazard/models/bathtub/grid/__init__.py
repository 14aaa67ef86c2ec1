"""The posterior of the shape model, with the hazard on a grid of levels. It needs NumPy alone."""
