"""The innovation model of series: Hankel realisation, the Riccati equation, and its order."""
