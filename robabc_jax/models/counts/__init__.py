"""What count models share, with random effects or without: a rough fit and the screen."""
