"""What is learned about the observation's error."""
