"""`megjax.sweep`: any function over a grid, in batches, with what a plain loop would give."""
