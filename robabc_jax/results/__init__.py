"""Estimates and posteriors, and what is read from them: summaries, tests and reports."""
