"""One script for each paper, which draws its main figures through the public API."""
