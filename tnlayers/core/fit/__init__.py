"""Fits: from dense data to the nodes of a format.

Every fit takes data with one leading batch axis, and optional weights for its modes. They are the
one implementation behind `Tensor`, the layers' `from_dense` and `compress_model`, and are reached
through those.
"""

__all__: list[str] = []
