"""What a fit climbs or samples: from a program and its data to a log posterior of one vector."""
