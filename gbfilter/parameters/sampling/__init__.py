"""What `MCMC` and `SMC` share: from a log posterior to draws, and from draws to ArviZ data."""
