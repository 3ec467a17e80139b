"""How far a filter is from the exact posterior: the reference, and comparisons with it."""
