"""Whether a model fits: tests of its residuals, and scores of its forecasts."""
