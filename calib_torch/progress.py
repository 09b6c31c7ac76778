"""The progress bar of long work."""

from tqdm import tqdm

__all__ = ["progress_bar"]


def progress_bar(description: str, show: bool, total: int | None = None, unit: str = "it") -> tqdm:
    """A bar on standard error that appears once the work has taken two seconds."""
    return tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        disable=not show,
        delay=2,
        mininterval=0.5,
        leave=False,
    )
