"""How a job is carried out: batches, chunks, memory, devices and checkpoints. None of it changes a result."""
