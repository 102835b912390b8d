"""Knowing another package's objects without importing it."""


def comes_from(value: object, package: str) -> bool:
    """Whether the class of ``value``, or a base of it, is in a module whose name begins so."""
    return any(base.__module__.startswith(package) for base in type(value).__mro__)
