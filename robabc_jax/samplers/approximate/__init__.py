"""The samplers with a bandwidth: Algorithm 1 and guided proposals."""
