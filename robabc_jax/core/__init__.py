"""The model, its estimate and the summary statistic. Pure JAX."""
