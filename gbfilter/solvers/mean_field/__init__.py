"""A solver that holds one variance for each entry of the state."""
