"""One fit, from a model to its estimate and posterior: devices, hosts and resuming."""
