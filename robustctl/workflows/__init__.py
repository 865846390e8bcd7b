"""What the commands do, with the same code for every method."""
