"""The screen of a linear model."""
