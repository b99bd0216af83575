"""Heads, from digitised points, an MRI or the template."""
