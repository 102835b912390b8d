"""Random draws over the methods of the other packages."""
