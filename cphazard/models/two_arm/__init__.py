"""Two treatments that share an early rate."""
