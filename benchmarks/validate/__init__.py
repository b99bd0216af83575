"""The validation of the links: ``make validate``."""
