"""The type of an array that is NumPy's on the host, and JAX's under a trace."""

from typing import Any, TypeAlias

# Not their union: the same record is built in NumPy and read under a trace, and a type checker
# would then refuse each library's operations on it.
EitherArray: TypeAlias = Any
