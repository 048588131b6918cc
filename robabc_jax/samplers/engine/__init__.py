"""What all samplers share: the driver, its compiled loops and their shapes."""
