"""Arrays in, arrays out: decayed sums and random variates."""
