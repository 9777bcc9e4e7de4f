"""What an anneal leaves behind, and what makes two runs alike."""
