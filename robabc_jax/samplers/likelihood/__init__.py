"""The samplers of a likelihood: classical, screened or empirical."""
