"""Private: the pytrees of data, their checks, and the risk table."""
