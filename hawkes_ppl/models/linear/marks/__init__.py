"""What events carry besides a time and a type, and how that changes their excitation."""
