"""What is written to disk, as plain records: posteriors, checkpoints and batch folders."""
