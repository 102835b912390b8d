"""Telling a data set's annotations, such as masks and flow, from its photographs."""
