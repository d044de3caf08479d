"""The progress bar, which appears only once work has taken a few seconds."""

from typing import Any

from tqdm.auto import tqdm


def progress_bar(description: str, shown: bool) -> Any:
    return tqdm(desc=description, unit=" steps", delay=3, leave=False, disable=not shown)
