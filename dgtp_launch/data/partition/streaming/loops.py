"""The inner loops of label propagation, each over one run of rows.

A run's `offsets` count from its first edge. `seen` has each neighbour's label, and `strengths` each edge's
weight, or nothing if all are 1. The loops that propose only read what is shared, so threads may run them.
"""

import numpy as np

from dgtp_launch.planner.jit import compiled, inner

TABLE_SLOTS = 1 << 14
"""A hub's label follows from a sample of its neighbours that fills at most half of these."""
STAY = -1
_Integer = int | np.int64


@inner
def _scrambled(first: _Integer, second: _Integer) -> np.uint64:
    value = np.uint64(first) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(second)
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return (value ^ (value >> np.uint64(29))) * np.uint64(0x94D049BB133111EB) >> np.uint64(32)


@compiled
def look_up(labels: np.ndarray, neighbours: np.ndarray, seen: np.ndarray) -> None:
    """In a loop of their own, many of these cache misses are in flight at once."""
    for edge in range(len(neighbours)):
        seen[edge] = labels[np.uint64(neighbours[edge])]


@compiled
def propose_clusters(
    first: int,
    offsets: np.ndarray,
    seen: np.ndarray,
    strengths: np.ndarray,
    labels: np.ndarray,
    sizes: np.ndarray,
    cluster_sizes: np.ndarray,
    largest: float,
    salt: int,
    table: np.ndarray,
    wishes: np.ndarray,
    favourites: np.ndarray,
) -> None:
    """Each node wishes for the best-connected cluster that has room. Its favourite need have no room.

    `table` is zeros of [3, TABLE_SLOTS], for the labels, their weights and the slots in use.
    """
    keys, totals, used = table[0], table[1], table[2]
    for row in range(len(offsets) - 1):
        node, degree = first + row, offsets[row + 1] - offsets[row]
        # A small part of the table is enough for most nodes, and stays in the processor's nearest cache.
        mask, count = (255 if degree <= 64 else TABLE_SLOTS - 1), 0
        for edge in range(offsets[row], offsets[row + 1], 1 + 2 * degree // TABLE_SLOTS):
            label = seen[edge]
            slot = (label * 0x9E3779B1 >> 15) & mask
            while totals[slot] and keys[slot] != label:
                slot = (slot + 1) & mask
            used[count] = slot
            count += totals[slot] == 0
            keys[slot] = label
            totals[slot] += strengths[edge] if len(strengths) else 1
        own, best, favourite, most = labels[node], -1, STAY, -1
        wishes[row] = STAY
        for place in range(count):
            slot = used[place]
            label = keys[slot]
            score = totals[slot] << 16 | np.int64(_scrambled(node + salt, label) & np.uint64(0xFFFF))
            totals[slot] = 0
            if score > most and label != own:
                most, favourite = score, label
            if score > best and (label == own or cluster_sizes[label] + sizes[node] <= largest):
                best, wishes[row] = score, (STAY if label == own else label)
        favourites[node] = favourite


@compiled
def join_clusters(
    first: int,
    wishes: np.ndarray,
    labels: np.ndarray,
    sizes: np.ndarray,
    cluster_sizes: np.ndarray,
    largest: float,
) -> int:
    moved = 0
    for row in range(len(wishes)):
        node, wish = first + row, wishes[row]
        # A cluster that all have left since is not joined, or two neighbours would only swap their labels.
        if wish != STAY and 0 < cluster_sizes[wish] <= largest - sizes[node]:
            cluster_sizes[labels[node]] -= sizes[node]
            cluster_sizes[wish] += sizes[node]
            labels[node] = wish
            moved += 1
    return moved


@compiled
def group_strays(
    labels: np.ndarray,
    sizes: np.ndarray,
    cluster_sizes: np.ndarray,
    favourites: np.ndarray,
    largest: float,
    open_groups: np.ndarray,
) -> None:
    """Nodes that are still alone join others with the same favourite, as the leaves of a full hub have.

    `open_groups` is STAY for each label, and once more for the nodes without edges.
    """
    for node in range(len(labels)):
        own = labels[node]
        if cluster_sizes[own] == sizes[node]:
            group = open_groups[favourites[node]]
            if group != STAY and cluster_sizes[group] + sizes[node] <= largest:
                cluster_sizes[own] = 0
                cluster_sizes[group] += sizes[node]
                labels[node] = group
            else:
                open_groups[favourites[node]] = own


@compiled
def edges_between(
    first: int,
    offsets: np.ndarray,
    neighbours: np.ndarray,
    seen: np.ndarray,
    strengths: np.ndarray,
    labels: np.ndarray,
    strides: np.ndarray,
    codes: np.ndarray,
    weights: np.ndarray,
) -> int:
    """List a sample of the edges between clusters: one in as many as the lesser stride of the two."""
    count = 0
    for row in range(len(offsets) - 1):
        node = first + row
        own = np.int64(labels[node])
        for edge in range(offsets[row], offsets[row + 1]):
            other, neighbour = seen[edge], neighbours[edge]
            if other != own:
                stride = min(strides[own], strides[other])
                draw = _scrambled(min(node, neighbour), max(node, neighbour))
                if draw * np.uint64(stride) >> np.uint64(32) == 0:
                    codes[count] = own << 32 | other
                    weights[count] = stride * (strengths[edge] if len(strengths) else 1)
                    count += 1
    return count


@inner
def _added_excess(
    weights: np.ndarray, loads: np.ndarray, limits: np.ndarray, source: _Integer, target: _Integer
) -> float:
    """How much a move adds to the sum of the squared shares by which loads exceed their limits."""
    change = 0.0
    for column in range(len(limits)):
        weight, limit = weights[column], limits[column]
        before, after = loads[source, column] - limit, loads[target, column] + weight - limit
        if weight and (before > 0 or after > 0):
            squares = max(before - weight, 0) ** 2 + max(after, 0) ** 2
            change += (squares - max(before, 0) ** 2 - max(after - weight, 0) ** 2) / limit**2
    return change


@inner
def _is_allowed(gain: float, added_excess: float, sacrifice: float) -> bool:
    return (gain >= 0 and added_excess <= 0) or (gain >= -sacrifice and added_excess < 0)


@compiled
def propose_parts(
    first: int,
    offsets: np.ndarray,
    seen: np.ndarray,
    strengths: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    loads: np.ndarray,
    limits: np.ndarray,
    sacrifice: float,
    salt: int,
    totals: np.ndarray,
    wishes: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Each node wishes for the best-connected part with room. Gains are shares of the node's edges.

    To lighten a part that is too heavy, a node gives up a share of at most `sacrifice`.
    """
    for row in range(len(offsets) - 1):
        own, total = np.int64(labels[first + row]), 0
        for edge in range(offsets[row], offsets[row + 1]):
            strength = strengths[edge] if len(strengths) else 1
            totals[np.uint64(seen[edge])] += strength
            total += strength
        kept, best = totals[own], -1
        wishes[row] = STAY
        # With many parts, only those of the neighbours are looked at, unless the node may have to leave.
        is_sparse = sacrifice == 0 and offsets[row + 1] - offsets[row] < len(totals)
        for place in range(offsets[row + 1] - offsets[row] if is_sparse else len(totals)):
            part = np.int64(seen[offsets[row] + place]) if is_sparse else place
            links, totals[part] = totals[part], 0
            if part == own or links - kept < -sacrifice * total:
                continue
            draw = np.int64(_scrambled(first + row + salt, part) & np.uint64(0xFFFF))
            gain, score = (links - kept) / max(total, 1), links << 16 | draw
            if score > best:
                excess = _added_excess(weights[row], loads, limits, own, part)
                # Half of the moves that gain nothing are made, which leads off plateaus without swinging.
                if _is_allowed(gain, excess, sacrifice) and (gain != 0 or excess < 0 or (links and draw & 1)):
                    best, wishes[row], gains[row] = score, part, gain


@compiled
def move_to_parts(
    first: int,
    order: np.ndarray,
    wishes: np.ndarray,
    gains: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    loads: np.ndarray,
    limits: np.ndarray,
    sacrifice: float,
) -> int:
    """Grant the wishes of the rows in `order` while there is room. It counts the moves that gain."""
    gaining = 0
    for row in order:
        own, wish = np.int64(labels[first + row]), np.int64(wishes[row])
        if _is_allowed(gains[row], _added_excess(weights[row], loads, limits, own, wish), sacrifice):
            for column in range(len(limits)):
                loads[own, column] -= weights[row, column]
                loads[wish, column] += weights[row, column]
            labels[first + row] = wish
            gaining += gains[row] > 0
    return gaining
