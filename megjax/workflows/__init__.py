"""Host code that chains the kernels. Every workflow runs in float64."""
