"""The paper's algorithm, as pure functions of arrays."""
