"""From sources to their series."""
