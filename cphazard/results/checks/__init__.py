"""Whether a fit can be trusted: its chains, its agreement with the data, and what the data cannot show."""
