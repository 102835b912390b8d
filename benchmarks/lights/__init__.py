"""Detectors trained under one light or at one site, and scored under real others."""
