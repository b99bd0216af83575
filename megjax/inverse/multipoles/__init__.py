"""Nara's explicit method: dipoles and quadrupoles without a starting guess."""
