"""The progress bar of long runs."""

from tqdm import tqdm


def progress_bar(label: str, total: int, show: bool | None) -> tqdm:
    """With `show=None` it appears on a terminal only, and only after half a second."""
    return tqdm(
        total=total,
        desc=label,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        disable=None if show is None else not show,
        delay=0 if show else 0.5,
        leave=False,
    )
