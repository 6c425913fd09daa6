"""Exported torch: differentiable, on the device of its arguments."""

from pathlib import Path

from sdelang.codegen.standalone import numpy_dialect, particles
from sdelang.codegen.standalone.module import Routine

NAME = "PyTorch"
IMPORTS = "import math\n\nimport numpy as np\nimport torch"
PARTICLES = particles.FOR_TORCH
ARRAYS = "xp, array = torch, lambda values: torch.tensor(values, dtype=torch.float64)"
TABLE = "TABLE = torch.tensor({}, dtype=torch.float64)"
SIMULATE = (
    numpy_dialect.PREPARE
    + """\
    x = as_tensor(x0)
    noise = as_tensor(noise).to(x).reshape(len(noise), steps, NOISES)
    states = [(x.reshape(-1, DIM) if x.dim() else x).expand(len(noise), DIM)]
    for step in range(steps):
        x, t = states[-1], t_start + step * dt
        states.append(x + drift(x, t) * dt + torch.einsum("pik,pk->pi", diffusion(x, t), noise[:, step]))
    values = torch.stack(states, dim=1)
    if not torch.isfinite(values).all():
        step, path = torch.nonzero(~torch.isfinite(values).all(dim=2).T)[0].tolist()
        raise FloatingPointError(f"Path {path} is not finite at t = {t_start + step * dt:g}. Try a smaller dt.")
    return torch.clamp(values, x.new_tensor(LOW), x.new_tensor(HIGH))
"""
)

_COMMON = '''def as_tensor(values):
    """Floating tensors stay as they are, and all else becomes float64."""
    floating = torch.is_tensor(values) and values.is_floating_point()
    return values if floating else torch.as_tensor(values, dtype=torch.float64)


def on_numbers(function):
    """Lets a function of tensors take plain numbers, such as the parameters above."""
    return lambda *args: function(*args) if any(map(torch.is_tensor, args)) else function(*map(as_tensor, args))


def columns(results, like):
    """Results side by side, each spread to the shape and type of `like`."""
    spread = [as_tensor(result).to(like).expand(like.shape) for result in results]
    return torch.stack(spread, dim=-1) if spread else like.new_zeros((*like.shape, 0))'''


def _helpers() -> dict[str, str]:
    """Read as text, so that exporting does not need torch."""
    source = (Path(__file__).parents[1] / "printers" / "torch_functions.py").read_text(encoding="utf-8")
    return {
        block.split("(")[0]: numpy_dialect.unannotated(f"def {block}") for block in source.split("\ndef ")[1:]
    }


def definitions(functions: set[str]) -> list[str]:
    helpers = _helpers()
    copied = [source for name, source in helpers.items() if name in functions | {"tensors"}]
    homes = dict.fromkeys(helpers, "") | {"gammaln": "torch.special."}
    elementwise = sorted(functions - {"stack", "dot", "where"})
    wrapped = [f"{name} = on_numbers({homes.get(name, 'torch.')}{name})" for name in elementwise]
    return [_COMMON, *copied, *(["\n".join(wrapped)] if wrapped else [])]


def special(name: str, arguments: str) -> str:
    call = f"def {name}({arguments}):\n    return through_numpy(scipy_{name}, *map(as_tensor, [{arguments}]))"
    return f"{_helpers()['through_numpy']}\n\n\n{call}" if name == "special0" else call


def function(routine: Routine) -> str:
    return routine.defined(
        [
            "x = as_tensor(x)",
            f"t, ({routine.variables}) = as_tensor(t).to(x), x.reshape(-1, {routine.width}).T",
            *(["table = TABLE.to(x)"] if any("table" in line for line in routine.listed) else []),
            *routine.listed,
            f"return columns(results, x0).{routine.reshaped}",
        ]
    )
