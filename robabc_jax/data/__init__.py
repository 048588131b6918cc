"""Tables and formulas, turned into arrays."""
