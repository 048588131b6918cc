"""Count models with random effects or a dispersion. Their equations are known only by simulation."""
