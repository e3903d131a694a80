"""Expression trees as a graph of nonlinear nodes, joined by affine sums.

Sums, differences and constant factors disappear into the coefficients of the sums, however deeply
they are nested. So a linear model has no node at all, and a quadratic one a single layer.
"""

from dataclasses import dataclass

import numpy as np

from trsqp_ampl._arrays import Array, Terms, ranges, stable_order
from trsqp_ampl._operators import (
    CODES,
    DEFINITION,
    DIVIDE,
    FIXED_POWER,
    MULTIPLY,
    NEGATE,
    NUMBER,
    OPERATORS,
    OUTPUT,
    POWER,
    REFERENCE,
    SQUARE,
    SUBTRACT,
    VARIABLE,
)
from trsqp_ampl._trees import Trees

IS_NODE = np.isin(np.arange(CODES), list(OPERATORS))


@dataclass(frozen=True)
class Graph:
    """Each sum is a constant, plus terms in the variables, plus terms in the nodes.

    The first sums are the outputs. The rest are the nodes' operands, in the order of the nodes,
    which is by code, arity and depth.

    Attributes:
        codes, arities, depths: Of each node. One whose operands hold no node has the depth 0.
        constants: Of each sum.
        linear, inner: The terms in the variables, and in the nodes.
    """

    variables: int
    outputs: int
    codes: Array
    arities: Array
    depths: Array
    constants: Array
    linear: Terms
    inner: Terms


def graph_of(trees: Trees) -> Graph:
    n, arities, indices = trees.variables, trees.arities.copy(), trees.indices
    tokens, is_root = np.arange(arities.size), _is_root(trees.codes)
    operands, firsts = _operands(arities, is_root), arities.cumsum() - arities
    codes, is_node, weights = _classified(trees, operands, firsts)
    arities[codes == SQUARE] = 1

    # Each token's parent, unless it is the top of a sum
    above, parents = tokens.copy(), tokens.repeat(trees.arities)
    above[operands] = np.where(is_node[parents], operands, parents)
    linear = trees.linear.at(trees.linear.coefficient != 0)
    linear = linear._replace(target=linear.target + 1)  # as terms of the root's operand
    references = (codes == REFERENCE).nonzero()[0]
    uses = Terms(references, indices[references], np.ones(references.size))
    if (is_defined := linear.source >= n).any():
        uses = uses.joined(linear._replace(source=linear.source - n).at(is_defined))
        linear = linear.at(~is_defined)
    if uses.source.size:  # a defined variable that is used once needs no node
        is_sole = np.bincount(uses.source)[uses.source] == 1
        sole, uses = uses.at(is_sole), uses.at(~is_sole)
        is_node[sole.source], above[sole.source + 1] = False, sole.source
        above[sole.source], weights[sole.source] = sole.target, sole.coefficient
    tops, scales = _tops(above, weights)

    def lifted(terms: Terms) -> Terms:
        """As terms of the sums' tops. A term with the factor zero may be undefined, so it goes."""
        scale = scales[terms.target]
        return Terms(tops[terms.target], terms.source, scale * terms.coefficient).at(scale != 0)

    nodes, variables = is_node.nonzero()[0], (codes == VARIABLE).nonzero()[0]
    placed = nodes[codes[nodes] != DEFINITION]
    inner = Terms(placed, placed, np.ones(placed.size)).joined(uses)
    # Earlier trees first, and each from its end: then every node follows its operands.
    rank = is_root.cumsum()[inner.target] * tokens.size - inner.target
    inner = lifted(inner.at(rank.argsort(kind="stable")))
    owners = np.full(tokens.size, -1)
    owners[operands] = parents
    depths = _depths(owners[inner.target], inner.source, tokens.size)
    nodes = nodes[np.lexsort((depths[nodes], arities[nodes], codes[nodes]))]

    sums, places = np.full((2, tokens.size), -1)
    outputs, read = (codes == OUTPUT).nonzero()[0], operands[ranges(firsts[nodes], arities[nodes])]
    sums[outputs], sums[read] = indices[outputs], trees.outputs + np.arange(read.size)
    places[nodes] = np.arange(nodes.size)
    numbers = (codes == NUMBER).nonzero()[0]
    fixed = lifted(Terms(numbers, numbers, trees.numbers[numbers]))
    constants = np.zeros(trees.outputs + read.size)
    np.add.at(constants, sums[fixed.target], fixed.coefficient)
    linear = lifted(linear.joined(Terms(variables, indices[variables], np.ones(variables.size))))
    return Graph(
        variables=n,
        outputs=trees.outputs,
        codes=codes[nodes],
        arities=arities[nodes],
        depths=depths[nodes],
        constants=constants,
        linear=linear._replace(target=sums[linear.target]),
        inner=Terms(sums[inner.target], places[inner.source], inner.coefficient),
    )


def _is_root(codes: Array) -> Array:
    return (codes == OUTPUT) | (codes == DEFINITION)


def _operands(arities: Array, is_root: Array) -> Array:
    """The tokens of the first token's operands, then those of the second's, and so on.

    A parser would keep a stack of the operands that it awaits. At each height of that stack,
    pushes and pops alternate, so sorting both by height pairs them.
    """
    after = (arities - ~is_root).cumsum()
    pushed = (after + arities.cumsum() - arities).repeat(arities)
    pushed -= np.arange(pushed.size)
    popping = (~is_root).nonzero()[0]
    operands = np.empty_like(popping)
    operands[stable_order(pushed)] = popping[stable_order(after[popping - 1])]
    return operands


def _classified(trees: Trees, operands: Array, firsts: Array) -> tuple[Array, Array, Array]:
    """Each token's code, whether it is a node, and its coefficient in an affine parent."""
    codes, numbers = trees.codes.copy(), trees.numbers
    is_node, weights = IS_NODE[codes], np.ones(codes.size)
    # NaN unless the token is a finite number
    constants = np.where((codes == NUMBER) & np.isfinite(numbers), numbers, np.nan)

    def binary(code: int) -> tuple[Array, Array, Array]:
        found = (trees.codes == code).nonzero()[0]
        return found, found + 1, operands[firsts[found] + 1]

    def scale(found: Array, holds: Array, kept: Array, dropped: Array, factors: Array) -> None:
        is_node[found[holds]] = False
        weights[kept[holds]], weights[dropped[holds]] = factors[holds], 0

    weights[(codes == NEGATE).nonzero()[0] + 1] = weights[binary(SUBTRACT)[2]] = -1
    found, left, right = binary(MULTIPLY)
    is_left = np.isfinite(constants[left])
    factor, other = np.where(is_left, left, right), np.where(is_left, right, left)
    scale(found, np.isfinite(constants[factor]), other, factor, constants[factor])
    found, left, right = binary(DIVIDE)
    if found.size:
        factors = np.where(constants[left] == 0, 0, 1 / constants[right])
        scale(found, np.isfinite(factors), left, right, factors)
    found, _, right = binary(POWER)
    is_square = constants[right] == 2
    codes[found[np.isfinite(constants[right])]] = FIXED_POWER
    codes[found[is_square]], weights[right[is_square]] = SQUARE, 0
    return codes, is_node, weights


def _tops(above: Array, weights: Array) -> tuple[Array, Array]:
    """The top of each token's sum, and its coefficient there, by pointer jumping."""
    while ((further := above[above]) != above).any():
        above, weights = further, weights * weights[above]
    return above, weights


def _depths(owners: Array, nodes: Array, size: int) -> Array:
    """`owners` have the `nodes` in an operand, or are −1. Each node's own pairs come earlier."""
    depths, is_inside = np.zeros(size, np.intp), owners >= 0
    view = depths.data
    for owner, node in zip(owners[is_inside].tolist(), nodes[is_inside].tolist(), strict=True):
        if view[owner] <= view[node]:
            view[owner] = view[node] + 1
    return depths
