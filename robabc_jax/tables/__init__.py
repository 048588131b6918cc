"""Files and frames, read into columns."""
