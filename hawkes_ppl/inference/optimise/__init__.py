"""Maximum likelihood, posterior modes and variational inference."""
