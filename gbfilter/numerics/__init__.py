"""Dense linear algebra on covariance roots."""
