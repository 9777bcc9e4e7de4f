"""The moves of spin models. Each says where it is valid, what it is called, and what an engine needs for it."""
