"""The search for a maximum: from a log posterior to the best position and the Hessian there."""
