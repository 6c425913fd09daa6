"""The outer loops of a simulation, which all models share."""

from sdelang.codegen.kernel import LANES
from sdelang.codegen.simd.memory import call_kernel
from sdelang.codegen.simd.tracing import Doubles, Integer, Integers


def march(
    stepper: Integer,
    numbers: Doubles,
    table: Doubles,
    hooks: Integers,
    filler: Integer,
    key: Integer,
    given: Doubles,
    history: Doubles,
    noise: Doubles,
    width: Integer,
    chunk: Integer,
    state: Doubles,
    states: Integer,
    draws: Integer,
    first_path: Integer,
    last_path: Integer,
    first_step: Integer,
    last_step: Integer,
    saved: Doubles,
    saves: Integer,
    every: Integer,
    limits: Doubles,
    failure: Integers,
) -> None:
    """Advance `state[path]` over a range of paths and steps, `width` paths and `chunk` steps at a time.

    Step n * every goes to saved[path, n], clipped to `limits`. If a path stops being finite, its
    number, step and variable go to `failure`, and its last finite value to `state`. That is unless `failure`
    begins as other than −1.
    """
    row = states * width
    for block in range(first_path, last_path, width):
        paths = min(width, last_path - block)
        # Spare lanes copy the last path, so that they hold ordinary numbers.
        for k in range(states):
            for lane in range((paths + LANES - 1) & -LANES):
                history[k * width + lane] = state[(block + min(lane, paths - 1)) * states + k]
        for start in range(first_step, last_step, chunk):
            steps = min(chunk, last_step - start)
            call_kernel(filler, noise, width, block, paths, start * draws, steps * draws, key, given)
            call_kernel(stepper, numbers, table, hooks, history, noise, width, paths, start, steps)

            # Each step adds to the state, so inf and NaN last until the end of the chunk.
            broken = False
            for k in range(states):
                for lane in range(paths):
                    value = history[steps * row + k * width + lane]
                    broken |= value - value != 0.0
            if broken and failure[0] == -1:
                for index in range(row, (steps + 1) * row):
                    step, k, lane = index // row, index % row // width, index % width
                    if lane < paths and history[index] - history[index] != 0.0:
                        failure[0], failure[1], failure[2] = block + lane, start + step, k
                        for j in range(states):
                            state[(block + lane) * states + j] = history[(step - 1) * row + j * width + lane]
                        return

            first_save = start // every + 1
            count = (start + steps) // every + 1 - first_save
            if count:
                for lane in range(paths):
                    for k in range(states):
                        low, high = limits[2 * k], limits[2 * k + 1]
                        source = (first_save * every - start) * row + k * width + lane
                        target = ((block + lane) * saves + first_save) * states + k
                        for n in range(count):
                            saved[target + n * states] = min(
                                max(history[source + n * every * row], low), high
                            )
            for index in range(row):
                history[index] = history[steps * row + index]
        for k in range(states):
            for lane in range(paths):
                state[(block + lane) * states + k] = history[k * width + lane]
