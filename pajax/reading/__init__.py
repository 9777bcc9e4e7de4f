"""Lines, numbers and columns of text files, however they were saved."""
