"""The release. Stored runs name it, and ``pyproject.toml`` reads it from here."""

__version__ = "0.4.0"
