"""Reading a NumPyro function: its sites, its data and a start."""
