"""One file for each named format, and the detection of a file's format."""
