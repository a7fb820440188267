"""The progress bar of work that is usually quick."""

from tqdm import tqdm

_QUIET_SECONDS = 2


def late_bar(title: str, unit: str, progress: bool | None) -> tqdm:
    """With `progress` None, it shows on a terminal only, and not before the work proves long."""
    hidden, delay = None if progress is None else not progress, 0 if progress else _QUIET_SECONDS
    return tqdm(desc=title, unit=f" {unit}", disable=hidden, delay=delay)
