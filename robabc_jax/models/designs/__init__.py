"""A formula's arrays, and what can be said of them before any fit."""
