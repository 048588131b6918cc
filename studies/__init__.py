"""Simulation studies of the method, on synthetic data. Run each as ``python -m studies.NAME``."""
