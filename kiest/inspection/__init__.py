"""Which couplings to believe."""

from kiest.inspection.bootstrap import FewResamplesWarning, bootstrap_edges
from kiest.inspection.comparison import compare_edges
from kiest.inspection.decisions import apply_decisions
from kiest.inspection.held_out import held_out_score
from kiest.inspection.modulation import edge_modulation
from kiest.inspection.tables import RefutedWarning, edge_table, to_networkx
from kiest.inspection.tables import why_untestable as why_untestable

__all__ = [
    "FewResamplesWarning",
    "RefutedWarning",
    "apply_decisions",
    "bootstrap_edges",
    "compare_edges",
    "edge_modulation",
    "edge_table",
    "held_out_score",
    "to_networkx",
]
