"""From series to the correlations that a model is fitted to."""
