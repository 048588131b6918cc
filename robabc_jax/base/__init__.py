"""Errors, warnings, files and small tools that every layer uses."""
