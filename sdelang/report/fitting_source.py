"""The kernel that fits a model, as text."""

import numpy as np

from sdelang.codegen.printers.numba_filter import print_filter
from sdelang.codegen.printers.numba_pairs import print_pairs
from sdelang.codegen.printers.numpy import array_source
from sdelang.codegen.standalone.module import comment
from sdelang.derive.densities.mixture import JumpMixture
from sdelang.derive.filtering.state_space import state_space
from sdelang.derive.model.basis_expansion import shapes_of
from sdelang.derive.model.canonical import anonymise, is_timed
from sdelang.derive.model.dependence import roles_of
from sdelang.derive.model.noiseless import noiseless_states
from sdelang.derive.model.values import free_estimands, known_parameters
from sdelang.estimation.increments.layout import MemoryLayout
from sdelang.estimation.likelihoods.euler.kernels import compile_transition
from sdelang.estimation.likelihoods.euler.stages import JOINT
from sdelang.estimation.likelihoods.kalman.kernels import filter_kernels
from sdelang.language.calls import calls_in
from sdelang.language.model import Model
from sdelang.language.spaces.basis import Arguments, Shaped

_EULER = """\
by likelihood, to evenly sampled data. For each increment it forms the terms of sl.loss, and it sums
the loss, a count of undefined points, some residual statistics, and the products that make up the
score and the information. Many products are written to rows instead, for a shared routine to sum.
`table` holds the coefficients, and `numbers` whatever is the same at every point."""
_FILTER = """\
`predict` carries the mean and covariance of the states forward, and `update` takes in one frame and records each
column's innovation and variance. `numbers` holds whatever is the same at every point."""


def fitting_source(model: Model, vectorised: bool) -> str:
    """Return the source of the model's filter, or else of the pass over its increments, under a preface."""
    model = model._individual
    if model._kind == "sde" and model._template.observed:
        kernels = filter_kernels(state_space(anonymise(model._template).system, _any_shapes(model)))
        return _prefaced("filter", model, _FILTER, [print_filter(kernels).source])
    model = model._latent
    anonymised, dim, jumps = anonymise(model._template), len(model._state), bool(model._template.jumps)
    layout = MemoryLayout(
        dim, tuple(range(dim)), True, is_timed(anonymised.system), in_rows=model._kind == "particles"
    )
    noiseless = noiseless_states(anonymised, known_parameters(model))
    roles = roles_of(anonymised.system, free_estimands(model))
    program = compile_transition(
        JumpMixture(3) if jumps else JOINT, roles, noiseless, _any_shapes(model), layout
    ).program
    sources = [program.reduction.printed.source if vectorised else array_source(program.reduction.kernel)[0]]
    if pairs := program.pairs:
        summing = print_pairs(pairs).source if vectorised else array_source(pairs.one_sided)[0]
        sources += [f"# Its last inputs are sums over partners, which this kernel adds up first.\n{summing}"]
    return _prefaced("kernel", model, "with up to three jumps in a step." if jumps else _EULER, sources)


def _prefaced(what: str, model: Model, remark: str, sources: list[str]) -> str:
    lines = f"The {what} that sdelang generates to fit\n\n{model}\n\n{remark}".split("\n")
    return "\n".join(comment(line).rstrip() for line in lines) + "\n\n\n" + "\n\n".join(sources)


def _any_shapes(model: Model) -> tuple[Shaped, ...]:
    """Return the shapes of the model's bases. They do not depend on the data, so any points will do."""
    arities = {node.source: len(node.args) for node in calls_in(*model._template.expressions)}
    bases = []
    for source in anonymise(model._template).functions:
        points = np.random.default_rng(0).uniform(0.1, 0.9, (500, arities[source]))
        arguments = Arguments(source.name, points, np.array([points.min(axis=0), points.max(axis=0)]).copy)
        bases.append(
            source.space.bind(arguments)
            if source in model.unknowns
            else model._values.get(source, source).basis
        )
    return shapes_of(bases)
