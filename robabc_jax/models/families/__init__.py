"""The laws of a response, one file each."""
