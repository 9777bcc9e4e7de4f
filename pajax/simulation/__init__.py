"""`simulate`: from the errors that are wanted to the runs that give them."""
