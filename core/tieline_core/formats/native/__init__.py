"""Tieline's own files."""
