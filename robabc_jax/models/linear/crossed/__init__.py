"""Linear models that link too many effects for V^(-1/2)."""
