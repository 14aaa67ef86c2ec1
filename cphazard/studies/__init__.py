"""Private: replicates over scenarios, with chunking, sharding and resuming."""
