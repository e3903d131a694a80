"""Lists of names in messages."""

from collections.abc import Callable, Sequence

LISTED = 10  # names in one sentence


def listing(places: Sequence[int], describe: Callable[[int], str]) -> str:
    more = f" and {len(places) - LISTED} more" if len(places) > LISTED else ""
    return ", ".join(map(describe, places[:LISTED])) + more
