"""Learn the static parameters, with the states integrated out by a filter."""
