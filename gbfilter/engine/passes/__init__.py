"""The compiled functions of a job: each runs the time loop and returns one kind of output."""
