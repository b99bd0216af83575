"""The innovation model of series: its `realisation`, the `riccati` iteration, and its order."""
