"""Questions asked of a compressed tensor: moments, sensitivity, derivatives, logic and samples.

The functions are exported from `tnlayers.core`.
"""

__all__: list[str] = []
