"""Private: pytrees, the risk table, readers and bundled data."""
