"""What fishery managers steer by: reference points for an effort, and the limits of a quota."""

from agepop.analysis.fisheries.locating import reference_points
from agepop.analysis.fisheries.points import ReferencePoints
from agepop.analysis.fisheries.quota import LargestQuota
from agepop.analysis.fisheries.quota_search import largest_quota

__all__ = ["LargestQuota", "ReferencePoints", "largest_quota", "reference_points"]
