"""The engine in C++, for CPUs. `cpp/` has its kernels, and the modules here make their tables."""
