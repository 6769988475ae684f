"""When `predict --top` may be approximate, and how closely."""

WANTED_RECALL = 0.97
"""The share of a sample's exact answers that an approximate search is widened to find."""

_LEAST_PAIRS, _LEAST_CANDIDATES, _MOST_LINKS = 10**9, 10_000, 100


def is_worth_approximating(nodes: int, candidates: int, top: int) -> bool:
    """Below these sizes, comparing every pair takes seconds, or an index would skip too few candidates."""
    return nodes * candidates > _LEAST_PAIRS and candidates >= _LEAST_CANDIDATES and top <= _MOST_LINKS
