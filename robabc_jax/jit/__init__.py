"""Everything that touches JAX's internals: compiling, caching and running programs on devices."""
