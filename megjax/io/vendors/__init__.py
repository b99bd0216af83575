"""Readers of the makers' formats."""
