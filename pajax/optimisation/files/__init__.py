"""The layouts of instance files."""
