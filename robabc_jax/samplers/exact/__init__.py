"""The samplers of π(θ | θ̃) that solve for θ, and need no bandwidth."""
