"""The test that every state of a chain can be reached from every other."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hybridnb._validation import Array


def closed_classes(sources: Array, targets: Array, states: int) -> tuple[Array, Array]:
    """The label of each state's communicating class, and the labels of those that no move leaves."""
    graph = coo_array((np.ones_like(sources), (sources, targets)), shape=(states, states))
    _, labels = connected_components(graph, connection="strong")
    left, entered = labels[sources], labels[targets]
    return labels, np.setdiff1d(labels, left[left != entered])


def require_irreducible(sources: Array, targets: Array, states: int, method: str) -> None:
    """Refuse a chain whose switches, from `sources` to `targets`, do not connect all its states."""
    labels, (first, *_) = closed_classes(sources, targets, states)
    if labels.any():
        closed = labels == first
        raise ValueError(
            f"{method} needs an irreducible chain, and this one is reducible: state {closed.argmin()} "
            f"cannot be reached from state {closed.argmax()}. Give positive rates that connect them, or "
            "leave out the states that die away."
        )
