"""S- and MM-regression: redescending equations, solved from a high-breakdown start."""
