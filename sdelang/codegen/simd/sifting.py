"""The loops of a particle filter, which all models share: move the samples, weigh them, and resample."""

import math

from sdelang.codegen.kernel import BLOCK, LANES
from sdelang.codegen.simd.functions import NAMESPACE
from sdelang.codegen.simd.memory import call_kernel, load, store
from sdelang.codegen.simd.tracing import Array, Doubles, Index, Integer, Integers, straight_line

# Gives the starts a stream of their own.
_START_KEY = 0x2545F4914F6CDD1D


@straight_line()
def _exponentiate(values: Array, at: Index) -> None:
    store(values, at, NAMESPACE["exp"](load(values, at)))


def sift(
    stages: Integers,
    table: Doubles,
    filler: Integer,
    key: Integer,
    noise: Doubles,
    state: Doubles,
    spare: Doubles,
    carried: Integer,
    blocks: Integer,
    sorted_by: Integer,
    plan: Integers,
    counter: Integer,
    uniforms: Doubles,
    weights: Doubles,
    work: Integers,
    results: Doubles,
    first_row: Integer,
    last_row: Integer,
    first_block: Integer,
    last_block: Integer,
    resampling: Integer,
) -> None:
    """Take some blocks of samples through some rows of the data, and if asked resample them all after each row.

    `state` is (blocks, carried, BLOCK), and the last thing carried is the logarithm of the weight. `stages` has for the
    kernels that begin, step and weigh: the address, the numbers, their bytes for one call, the hooks, and the draws.
    `plan` has for each row: the number of the path that it begins or −1, its first substep, the one after its last, and
    whether it holds an observation. `results` gets its log-likelihood and its effective number of samples, and the
    first part of `work` is left with the ancestors.
    """
    count, each = blocks * BLOCK, carried * BLOCK
    for row in range(first_row, last_row):
        path, first, last, seen = plan[4 * row], plan[4 * row + 1], plan[4 * row + 2], plan[4 * row + 3]
        for block in range(first_block, last_block):
            lane, at = block * LANES, block * each
            if path >= 0:
                rows = stages[4] * (BLOCK // LANES)
                call_kernel(
                    filler, noise, LANES, lane, LANES, (counter + first) * rows, rows, key ^ _START_KEY, noise
                )
                call_kernel(stages[0], stages[1] + path * stages[2], table, stages[3], state, noise, at)
            rows = stages[9] * (BLOCK // LANES)
            for step in range(first, last):
                call_kernel(filler, noise, LANES, lane, LANES, (counter + step) * rows, rows, key, noise)
                call_kernel(stages[5], stages[6] + step * stages[7], table, stages[8], state, noise, at)
            if seen:
                call_kernel(stages[10], stages[11] + row * stages[12], table, stages[13], state, noise, at)
        if not (resampling and seen):
            continue

        top, low, high = -math.inf, math.inf, -math.inf
        for block in range(blocks):
            for k in range(BLOCK):
                value, logarithm = (
                    state[block * each + sorted_by * BLOCK + k],
                    state[(block + 1) * each - BLOCK + k],
                )
                sound = (value - value == 0.0) & (logarithm - logarithm == 0.0) & (logarithm > -1e300)
                weights[block * BLOCK + k] = logarithm = logarithm if sound else -math.inf
                top = max(top, logarithm)
                low, high = min(low, value if sound else low), max(high, value if sound else high)
                state[(block + 1) * each - BLOCK + k] = 0.0
        if top == -math.inf:
            results[2 * row], results[2 * row + 1] = top, 0.0
            for k in range(count):
                work[k] = k
            continue
        for k in range(count):
            weights[k] = max(weights[k] - top, -700.0)
        for k in range(0, count, LANES):
            _exponentiate(weights, k)

        # Put in order, the samples change little with θ, and so the likelihood is nearly smooth. Buckets sort them.
        buckets, order, scale = count + 1, 2 * count + 2, (count - 1) / (high - low) if high > low else 0.0
        total = squares = 0.0
        for k in range(2 * count + 2):
            work[k] = 0
        for k in range(count):
            place = (state[(k // BLOCK) * each + sorted_by * BLOCK + k % BLOCK] - low) * scale
            work[order + count + k] = bucket = int(place) if 0.0 < place < count else 0
            work[buckets + bucket + 1] += 1
            total, squares = total + weights[k], squares + weights[k] * weights[k]
        for k in range(count):
            work[buckets + k + 1] += work[buckets + k]
        for k in range(count):
            bucket = buckets + work[order + count + k]
            work[order + work[bucket]] = k
            work[bucket] += 1
        results[2 * row], results[2 * row + 1] = top + math.log(total / count), total * total / squares

        # Systematic resampling without a branch: each sample marks where its offspring begin, if it is the last to.
        reached, scale, rank = uniforms[row], count / total * (1 + 1e-12), 0
        for k in range(count):
            work[min(int(reached), count)] = k
            reached += weights[work[order + k]] * scale
        for k in range(count):
            rank = max(rank, work[k])
            work[k] = work[order + rank]
        for k in range(count):
            source, target = (work[k] // BLOCK) * each + work[k] % BLOCK, (k // BLOCK) * each + k % BLOCK
            for offset in range(0, each, BLOCK):
                spare[target + offset] = state[source + offset]
        for k in range(blocks * each):
            state[k] = spare[k]
