"""From a file or a dict to a checked plan."""
