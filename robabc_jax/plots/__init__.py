"""Figures, from plain tables and arrays."""
