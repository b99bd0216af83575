"""Fits of dipoles to a field, with their number and their confidence."""
