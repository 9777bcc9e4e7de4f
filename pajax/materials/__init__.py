"""Real magnets, from the files of electronic-structure codes."""
