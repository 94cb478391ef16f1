"""The backward equation on a mesh, as a Markov chain on (node, state).

This is Kushner's Markov chain approximation, with the exponentially fitted differences of Scharfetter
and Gummel. Its rates are never negative, however weak the noise.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from hybridnb._escape.elimination import NO_NOISE, SHELLS, ZONES, sweep
from hybridnb._escape.line import Line
from hybridnb._escape.mesh import FEW_STATES, GradedMesh
from hybridnb._formulas.symbols import STATE
from hybridnb._midpoints import even_midpoints
from hybridnb._model.evaluation import jump_rates, motion
from hybridnb._search import rounding_margin, vanishes
from hybridnb._validation import Array

CORE = SHELLS  # among the zones
SIDES = np.array([range(SHELLS), range(ZONES - 1, CORE, -1)])  # the shells at each end, from the outside in
_EDGES = [0, -1]
_INWARD = np.array([1, -1])
_SPARE_DOUBLINGS = 10  # so that a path switches in one slab out of a thousand
_WORTH_DOUBLING = 5  # with many states a doubling costs several cells, so it pays only for fast switching
MOST_DOUBLINGS = 45  # with more, rounding would give a bias to motion that has none
_PROBES = (100, 200)  # rounding margins from an end: enough for the noise there to have two digits
_LINEAR = 0.1  # how far from doubling between those probes a noise may be, if it is linear
_SETTLED = 1e-4  # a rate that changes less across the shells is at its limit, within the accuracy
_ROUNDING = 1e-12  # of a mean time, after the many steps of a sweep
_NEGLIGIBLE = 1e-9  # a rate this far below the largest plays no part


@dataclass(frozen=True)
class Scheme:
    """The chain on a mesh and on its refinements. It starts at x0, in states with these `weights`."""

    line: Line
    mesh: GradedMesh
    weights: Array

    def times(self, parts: int = 1) -> Array:
        """The mean time in each zone, from left to right, when every cell is cut into `parts`."""
        line, mesh = self.line, self.mesh

        def refined(by_cell: Array) -> Array:
            return np.repeat(by_cell, parts, axis=0)

        offsets = np.outer(mesh.widths, even_midpoints(parts))
        x = (mesh.nodes[:-1, None] + offsets).ravel()
        velocity, noise = map(np.ascontiguousarray, motion(line.model, x))
        noise *= line.model.eps
        # Where noise dies out, paths linger on scales that no mesh resolves. There FT′ = −1 exactly.
        inflow = velocity[_EDGES] * _INWARD[:, None] > 0
        noise[_EDGES] *= ~(self._degenerate & inflow & ~self._absorbing[_EDGES])

        cell_in_target = refined(line.in_target(mesh.centres))
        node_in_target = np.vstack([cell_in_target, cell_in_target[-1]])
        node_in_target[::parts] = self._absorbing
        solve = partial(
            sweep,
            refined(mesh.widths / parts),
            refined(self.doublings),
            refined(np.searchsorted(mesh.shells, mesh.centres)),
            velocity,
            noise,
            noise.max(axis=0, initial=NO_NOISE),
            jump_rates(line.model, x[:, None]) / line.model.eps,
            np.array([jump.step for jump in line.model._equations.switches], np.int64),
            cell_in_target,
        )
        start = self._start * parts
        times = solve(node_in_target, start, self.weights)
        total = times.sum()
        for edge, shells in zip(_EDGES, SIDES, strict=True):
            if mesh.ends[edge].kind == "singular" and total < np.inf:
                # The mesh stops short of this target. Each shell gets the time that it adds to the passage.
                totals = []
                for cut in mesh.shells[shells + edge]:
                    absorbing = node_in_target.copy()
                    absorbing[np.searchsorted(mesh.nodes, cut) * parts] = True
                    totals.append(solve(absorbing, start, self.weights).sum())
                gains = -np.diff([total, *totals])
                times[CORE] += times[shells].sum() - gains.sum()
                times[shells] = gains * (gains > _ROUNDING * total)
            if self._switches_out(edge):  # these shells stand for all that lies beyond
                times[CORE] += times[shells].sum()
                times[shells] = 0
        return times

    @cached_property
    def doublings(self) -> Array:
        """How often each cell is halved, for a path seldom to switch within one slab."""
        line, mesh = self.line, self.mesh
        velocity, noise = line.motion(mesh.centres)
        speed = np.abs(velocity) + noise / mesh.widths[:, None]
        rate = line.rates(mesh.centres).sum(axis=-1)
        with np.errstate(all="ignore"):
            switches_in_cell = mesh.widths * rate.max(axis=1) / speed.max(axis=1)
            needed = np.ceil(np.log2(switches_in_cell))
        if line.model.states <= FEW_STATES:
            needed += _SPARE_DOUBLINGS
        else:
            needed[needed <= _WORTH_DOUBLING] = 0
        return np.nan_to_num(needed).clip(0, MOST_DOUBLINGS).astype(np.int64)

    def is_certain(self) -> bool:
        """Whether the target can be reached from every place that a path can reach, however unlikely."""
        index = np.arange(self._absorbing.size).reshape(self._absorbing.shape)
        graph = self._moves(index)
        visited = _reachable(graph, index[self._start, self.weights > 0])
        leads_to_target = _reachable(graph.T, index[self._absorbing])
        return bool(leads_to_target[visited].all())

    def _moves(self, index: Array) -> csr_array:
        """The graph of the moves that have a positive rate. `index` numbers each (node, state)."""
        line, mesh = self.line, self.mesh
        free = ~self._absorbing
        free[_EDGES] &= [[end.kind != "trap"] for end in mesh.ends]
        switching = ~vanishes(line.rates, mesh.nodes)
        left, right = slice(-1), slice(1, None)  # the nodes of each cell
        moves = []
        for direction, here, there in ((1, left, right), (-1, right, left)):
            mobility = line.mobility(mesh.centres, direction)
            crosses = (mobility > 0) & free[here]
            moves.append((index[here][crosses], index[there][crosses]))
            switching[here] |= (mobility >= 0)[..., None] & (line.rates(mesh.centres) > 0)
        switching[self._absorbing] = False
        node, state, switch = np.nonzero(switching)
        moves.append((index[node, state], index[node, line.destinations[state, switch]]))
        sources, arrivals = np.hstack(moves).astype(np.int32)
        return csr_array((np.ones_like(sources), (sources, arrivals)), shape=(index.size, index.size))

    @cached_property
    def _start(self) -> np.intp:
        return np.searchsorted(self.mesh.nodes, self.line.x0)

    @cached_property
    def _absorbing(self) -> Array:
        """Whether a path at each node, in each state, has arrived."""
        line, mesh = self.line, self.mesh
        absorbing = line.entering(mesh.nodes)
        for edge, end in zip(_EDGES, mesh.ends, strict=True):
            if end.kind in ("limit", "still"):  # never reached, so it stands for the cell beside it
                absorbing[edge] = line.in_target(mesh.centres[[edge]])
            absorbing[edge] |= end.kind == "singular"
        return absorbing

    @cached_property
    def _degenerate(self) -> Array:
        """At each end, the states whose noise falls to zero there in proportion to the distance."""
        edges = self.mesh.nodes[_EDGES]
        (_, near), (_, far) = (
            self.line.motion(edges + k * rounding_margin(edges) * _INWARD) for k in _PROBES
        )
        closed = [[end.kind == "closed"] for end in self.mesh.ends]
        return closed & (np.abs(far - 2 * near) < _LINEAR * near)

    def _switches_out(self, edge: int) -> bool:
        """Whether a path that goes on past this edge is sure to switch into the target, at settled rates."""
        line, mesh = self.line, self.mesh
        if mesh.ends[edge].kind not in ("still", "open") or not line.target.has(STATE):
            return False
        x = np.array([mesh.nodes[edge], mesh.shells[1 if edge == 0 else -2]])
        outer, inner = line.rates(x)
        settled = np.abs(outer - inner) <= _SETTLED * outer
        negligible = np.maximum(outer, inner) < _NEGLIGIBLE * outer.max(initial=0)
        arrives: Array = np.logical_and(*line.in_target(x))
        possible = settled & (outer > 0)
        for _ in arrives:
            arrives |= (possible & arrives[line.destinations]).any(axis=1)
        return bool((settled | negligible).all() and arrives.all())


def _reachable(graph: csr_array, origins: Array) -> Array:
    return np.isfinite(dijkstra(graph, indices=origins, min_only=True))
