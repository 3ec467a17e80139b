"""What `MAP` returns: from the best position to named values, standard errors and scores."""
