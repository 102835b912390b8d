"""Correcting files and whole folders on disk: the work behind ``balance`` and ``transfer``."""
