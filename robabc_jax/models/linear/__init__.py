"""Huber regression and linear mixed models: the robust REML II equations of Richardson and Welsh."""
