"""How sequences share their parameters: completely, or through log-normal factors."""
