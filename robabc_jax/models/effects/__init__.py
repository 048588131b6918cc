"""Random effects: their design Z, Henderson's equations, and their simulation."""
