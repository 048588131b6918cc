"""NumPyro's distributions as observed laws: their simulation, quadrature and normal scores."""
