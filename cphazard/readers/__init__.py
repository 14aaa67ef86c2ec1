"""Private: from files and frames to data, and the bundled data sets."""
