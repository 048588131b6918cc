"""The screen for outliers, on normal scores: what every model that uses it shares. NumPy."""
