"""Species together: how they act on each other, which can invade, and which stay plentiful."""

from agepop.analysis.communities.floors import practical_stability
from agepop.analysis.communities.invading import invasion
from agepop.analysis.communities.invasion_result import Invasion
from agepop.analysis.communities.matrix import community
from agepop.analysis.communities.matrix_result import Community
from agepop.analysis.communities.stability_result import PracticalStability

__all__ = [
    "Community",
    "Invasion",
    "PracticalStability",
    "community",
    "invasion",
    "practical_stability",
]
