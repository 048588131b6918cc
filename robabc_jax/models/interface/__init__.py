"""``Model``, and what a model supplies to the engine and to its results."""
