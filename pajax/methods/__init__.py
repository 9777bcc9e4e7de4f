"""What users call to anneal."""
