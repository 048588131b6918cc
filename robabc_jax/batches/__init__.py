"""Many fits: jobs, chunks and resuming. A package named ``batch`` would hide the function."""
