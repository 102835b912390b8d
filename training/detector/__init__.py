"""Training a torchvision detector with torchcc, and the experiment that compares the ways to."""
