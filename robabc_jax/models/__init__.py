"""The built-in models. Each builds a core ``Model``."""
