"""NumPyro models as people write them, fitted by NUTS and by ``RobustABC``."""
