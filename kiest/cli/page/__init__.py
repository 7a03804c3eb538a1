"""The report of ``kiest synapses``: one HTML page that needs no network and no other file."""

from kiest.cli.page.writer import count_flagged_pairs, write_page

__all__ = ["count_flagged_pairs", "write_page"]
