"""The Hawkes process with random jumps of Lim, Lee and co-authors (2016)."""
