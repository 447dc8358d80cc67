"""Reading events from files and tables, and writing them."""
