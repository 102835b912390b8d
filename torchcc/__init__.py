"""Colour constancy for PyTorch: remove a change of light, or imitate one."""
