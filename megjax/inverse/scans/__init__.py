"""Searches of a grid: single dipoles, pairs and MUSIC."""
