"""The mutually exciting point process graph of Sanna Passino and Heard."""
