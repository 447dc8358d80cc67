"""All that exists only for what earlier releases have saved."""
