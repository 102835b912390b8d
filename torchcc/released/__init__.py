"""All that serves what older releases stored: moved names, layers' states, and output folders."""
