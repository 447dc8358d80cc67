"""The linear Hawkes process, built from a baseline, a kernel, marks, pooling and a link prior."""
