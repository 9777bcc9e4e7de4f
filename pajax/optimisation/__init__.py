"""Problems from files or memory, and the search for their optimum."""
