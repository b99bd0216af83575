"""Cleaning a recording by its geometry: SSS, head movement and reference channels."""
