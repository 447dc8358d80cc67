"""Reading events from files and tables."""
