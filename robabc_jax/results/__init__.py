"""Posteriors and what is read from them: diagnostics, evidence, pictures and storage."""
