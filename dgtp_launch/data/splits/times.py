"""A split by time trains on the past and is scored on what follows. It never parts equal times."""

from collections.abc import Sequence

import numpy as np

from dgtp_launch.data.dataset import NO_SPLIT
from dgtp_launch.data.ingest.times import moment, written
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions
from dgtp_launch.spec.data.types import NEVER
from dgtp_launch.spec.errors import InputError

DEFAULT_SHARES = (0.7, 0.1, 0.2)
_MOST_SORTED = 1 << 22


def time_cuts(times: Sequence[np.ndarray], options: DataOptions, is_calendar: bool) -> tuple[list[int], str]:
    """`Timeline.starts` for examples at these times, and the end of a sentence on them."""
    step = 1 + sum(map(len, times)) // _MOST_SORTED
    known = np.sort(np.concatenate([each[::step] for each in times]))
    if not len(known := known[known < NEVER]):
        raise InputError("No example has both a label and a time, so there is nothing to train on. Add some.")
    cuts = _stated(options.split_times, is_calendar) if options.split_times else _by_shares(known, options)
    first, last = (written(int(each), is_calendar) for each in known[[0, -1]])
    if cuts[0] <= known[0] or (options.split_times and cuts[0] > known[-1]):
        raise InputError(
            f"This split leaves no example {'for training' if cuts[0] <= known[0] else 'to score'}: their "
            f"times go from {first} to {last}. Change --split."
        )
    if known[0] == known[-1]:
        raise InputError(
            f"Every example has the time {first}, so none is in the future. Check the time column."
        )
    spans = zip(("validation", "the test"), cuts, cuts[1:], strict=False)
    told = " and ".join(f"{name} from {written(at, is_calendar)}" for name, at, end in spans if at < end)
    return cuts, f"by time: {told}" if told else "by time"


def splits_at(times: np.ndarray, cuts: Sequence[int]) -> np.ndarray:
    """Each time's place in `SPLITS`, or `NO_SPLIT`."""
    places = np.searchsorted(cuts, times, "right").astype(np.uint8)
    places[places == len(SPLITS)] = NO_SPLIT
    return places


def _stated(texts: Sequence[str], is_calendar: bool) -> list[int]:
    cuts = [time for text in texts if (time := moment(text, is_calendar)) is not None]
    if len(cuts) < len(texts) or cuts[0] > cuts[1]:
        example = "2024-01-01,2024-07-01" if is_calendar else "two of its numbers"
        raise InputError(
            f"--split {','.join(texts)} is not two times in order, of the time column's kind. Write "
            f"{example}."
        )
    return [*cuts, NEVER]


def _by_shares(known: np.ndarray, options: DataOptions) -> list[int]:
    """A run of equal times goes to the side that has most of it, but training keeps the first."""
    cuts = []
    for place in np.rint(np.cumsum(options.split or DEFAULT_SHARES) * len(known)).astype(int).tolist():
        if place < len(known):
            low, high = (int(known.searchsorted(known[place], side)) for side in ("left", "right"))
            place = low if low and (place - low <= high - place or high == len(known)) else high
        cuts.append(int(known[place]) if place < len(known) else NEVER)
    return cuts
