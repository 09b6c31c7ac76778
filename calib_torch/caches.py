"""Objects whose caches stay behind when they are copied."""

from functools import cached_property

__all__ = ["Cached"]


class Cached:
    """Leaves its cached properties out of pickles and deep copies, which compute them again.

    They may hold closures, which cannot be pickled, or large tables.
    """

    def __getstate__(self) -> dict[str, object]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
