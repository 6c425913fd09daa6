"""Running a recurrence kernel over many paths and steps."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

import sdelang.progress as progress
from sdelang.codegen.kernel import LANES, Recurrence
from sdelang.codegen.printers.numba_steps import print_recurrence
from sdelang.codegen.runtime import loader
from sdelang.codegen.runtime.compiled import Compiled
from sdelang.codegen.runtime.random import SPARE_ROWS
from sdelang.codegen.runtime.threads import in_order, thread_count

# Paths in a block: enough independent vectors to hide the latency of a step.
_BLOCK = 64
# Values of state and noise that a chunk of steps holds, to stay in the first-level cache.
_CHUNK_VALUES = 4096
# Operations in one call of native code: some hundredths of a second, so Ctrl-C is prompt.
WORK_PER_CALL = 200_000_000
_LEAST_WORK_FOR_A_THREAD = 1_000_000


_SURVIVING = ContextVar("surviving", default=False)


@contextmanager
def surviving() -> Iterator[None]:
    """Inside, a path that stops being finite goes on as NaN, and raises nothing."""
    token = _SURVIVING.set(True)
    try:
        yield
    finally:
        _SURVIVING.reset(token)


def stops_at_a_failure() -> bool:
    return not _SURVIVING.get()


class NotFinite(Exception):  # noqa: N818
    """A variable of a path became inf or NaN in this step, from the state `before`."""

    def __init__(self, path: int, step: int, variable: int, before: np.ndarray) -> None:
        self.path, self.step, self.variable, self.before = path, step, variable, before


@dataclass(frozen=True)
class Run:
    """The arguments of a recurrence. Steps 0, every, 2 * every, … are saved, within `limits`."""

    constants: np.ndarray
    table: np.ndarray
    state: np.ndarray  # (paths, states), advanced in place
    steps: int
    noise: int | np.ndarray  # the generator's key, or the draws as (paths, steps, draws)
    every: int
    limits: np.ndarray  # (states, 2)


@functools.lru_cache(maxsize=256)
def compile_recurrence(recurrence: Recurrence) -> tuple[Compiled, int]:
    """The stepper, and roughly its operations for one step of one path."""
    printed = print_recurrence(recurrence)
    cost = len(printed.source) // 20 + 20 * len(recurrence.step.inputs) + 5000 * len(printed.specials)
    return Compiled(printed), cost


def noise_source(run: Run, draws: int) -> tuple[object, ...]:
    """The routine that fills a buffer with draws, and its last two arguments."""
    if isinstance(run.noise, np.ndarray):
        return loader.routine("noise", "copy_given").address, run.steps * draws, run.noise
    return loader.routine("noise", "draw_normals").address, run.noise, 0


def run_recurrence(recurrence: Recurrence, run: Run) -> np.ndarray:
    """The saved states, as (paths, saves, states)."""
    stepper, cost = compile_recurrence(recurrence)
    paths, states = run.state.shape
    saved = np.empty((paths, run.steps // run.every + 1, states))
    saved[:, 0] = run.state
    draws = len(recurrence.draws)
    march = loader.routine("march", "march")
    shared = (
        stepper.function.address,
        *stepper.arguments(run.constants, run.table),
        *noise_source(run, draws),
    )

    threads = thread_count() if paths * run.steps * cost > _LEAST_WORK_FOR_A_THREAD else 1
    width = min(_BLOCK, _round_up(-(-paths // threads), LANES))
    # Even, since the generator makes its draws in pairs.
    chunk = _round_up(max(_CHUNK_VALUES // (width * (states + draws)), 8), 2)
    steps_per_call = min(run.steps, _round_up(WORK_PER_CALL // (width * cost) + 1, chunk))
    affordable = WORK_PER_CALL // (steps_per_call * cost) + 1
    paths_per_call = _round_up(min(affordable, -(-paths // (4 * threads - 3))), width)

    watchful = stops_at_a_failure()

    def advance(piece: tuple[int, int]) -> None:
        first_step, first_path = piece
        history = loader.aligned_zeros((chunk + 1) * states, width)
        buffer = loader.aligned_zeros(chunk * draws + SPARE_ROWS, width)
        failure = np.full(3, -1 if watchful else -2, dtype=np.int64)
        march(
            *shared, history, buffer, width, chunk, run.state, states, draws,
            first_path, min(first_path + paths_per_call, paths),
            first_step, min(first_step + steps_per_call, run.steps),
            saved, saved.shape[1], run.every, run.limits, failure,
        )  # fmt: skip
        path, step, variable = failure.tolist()
        if path >= 0:
            raise NotFinite(path, step, variable, run.state[path])

    in_pieces(advance, paths, paths_per_call, run.steps, steps_per_call)
    return saved


def in_pieces(
    advance: Callable[[tuple[int, int]], None],
    paths: int,
    paths_per_call: int,
    steps: int,
    steps_per_call: int,
) -> None:
    """Call `advance` with each first step and first path. Paths go in parallel, and steps in turn."""
    for first_step in range(0, steps, steps_per_call):
        firsts = range(0, paths, paths_per_call)
        for first, _ in zip(firsts, in_order(advance, [(first_step, path) for path in firsts]), strict=True):
            progress.advance(
                "steps", min(paths_per_call, paths - first) * min(steps_per_call, steps - first_step)
            )


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
