"""Conductors: spheres, shells, boundary elements and the torso."""
