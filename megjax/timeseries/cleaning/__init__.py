"""Taking drift, lines and gaps out of series."""
