"""Results, and ways to look at them."""
