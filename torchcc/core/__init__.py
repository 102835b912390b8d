"""The input contract, colour spaces, small-matrix algebra and the pixel pass."""
