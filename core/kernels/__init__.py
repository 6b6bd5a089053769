"""The compiled inner loops. docs/kernels.md describes their layout, precision, threads and cache."""
