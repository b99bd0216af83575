"""Series from tables."""
