"""One file for each named format, and the detection of a file's format.

To add a format, write a file here that defines a ``base.Format``, and list it in
``detection.FORMATS``.
"""
