"""Bytes, text and cells, and files that are written whole or not at all."""
