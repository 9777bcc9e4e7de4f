"""How a job is carried out: batches, chunks, memory, devices and checkpoints."""
