"""What a model says of each link: transfer functions, delays and spectral measures."""
