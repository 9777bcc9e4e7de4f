"""The C++ that makes a CPU faster: its sources, how it is built, and how JAX calls it."""
