"""Scripts that use pajax as a user would: the demo, the benchmark and the paper's figures."""
