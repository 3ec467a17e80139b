"""How a belief is held and moved."""
