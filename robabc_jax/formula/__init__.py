"""A formula and a table, turned into a ``Design`` and its model."""
