"""The table of what combines. It chooses the method, words the refusals, and filters the advice."""

import enum
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.data.columns import match_columns
from sdelang.data.frames import Frames
from sdelang.data.trajectories import OnDisk, Trajectories
from sdelang.derive.model.exposures import exposures_in
from sdelang.derive.moments.conditions import Correction
from sdelang.derive.observations import has_hidden_volatility
from sdelang.errors import ModelError, UnsupportedError
from sdelang.language.inputs import LINEAR
from sdelang.language.model import Model


class Feature(enum.Enum):
    """Something that a model, its data or the options ask of a fit, in the words of a message."""

    JUMPS = "jumps"
    WALLS = "walls="
    PER_PATH = "per_path="
    ROBUST = "robust=True"
    COARSE = "coarse=True"
    NOISY = "noisy=True"
    OBSERVE = "observe="
    FILTER = 'method="filter"'
    TWO_STAGE = 'method="two-stage"'
    LEAST_SQUARES = 'method="least-squares"'
    NETWORK = "a network"
    PARTICLES = "particles"
    FIELD = "a field"
    SCAN = "sl.scan"
    CLIENT = "client="
    PRIORS = "priors="
    HELD = "a held or impulse input"
    START = "start="
    EFFECTS = "effects="
    REGIMES = "regimes"
    MONTE_CARLO = 'method="monte-carlo"'
    FRAMES = "sl.Frames"


JUMPS, WALLS, PER_PATH, ROBUST, COARSE, NOISY, OBSERVE, FILTER, TWO_STAGE, LEAST_SQUARES = list(Feature)[:10]
NETWORK, PARTICLES, FIELD, SCAN, CLIENT, PRIORS, HELD, START, EFFECTS, REGIMES, MONTE_CARLO = list(Feature)[
    10:-1
]
FRAMES = Feature.FRAMES
Features = frozenset[Feature]


@dataclass(frozen=True, eq=False)
class Route:
    """One way to estimate. It serves any set of features that lies within one of the sets that it `handles`."""

    title: str
    handles: tuple[set[Feature], ...]
    name: str | None = None  # for `Fit.method`, unless that repeats the argument
    is_likelihood: bool = True  # whether it maximises one
    is_filter: bool = False  # whether it follows the states through each step, and through gaps
    needs: Feature | None = None  # it serves nothing without this
    bars: Feature | None = None  # it cannot be wrapped by this


_FILES, _STAGES, _CORRECTED = {SCAN, CLIENT}, {TWO_STAGE, LEAST_SQUARES}, {COARSE, NOISY}
EULER = Route("Euler's likelihood", ({WALLS, PARTICLES, FIELD, PRIORS, *_FILES},))
MIXTURE = Route("a Poisson mixture", ({JUMPS, COARSE, WALLS, PRIORS, *_FILES},), "mixture", needs=JUMPS)
KALMAN = Route(
    "a Gaussian filter", ({OBSERVE, FILTER, PRIORS, HELD, START, *_FILES},), "filter", is_filter=True
)
FORWARD = Route(
    "the forward recursion",
    ({REGIMES, OBSERVE, FILTER, PRIORS, HELD, *_FILES},),
    is_filter=True,
    needs=REGIMES,
)
SAMPLED = Route(
    "a particle filter",
    ({MONTE_CARLO, JUMPS, WALLS, OBSERVE, PRIORS, HELD, START, REGIMES},),
    "monte-carlo",
    is_filter=True,
    bars=PER_PATH,
)
STAGEWISE = Route("least squares in stages", ({*_STAGES, WALLS, PARTICLES, FIELD, *_FILES},), None, False)
MOMENTS = Route(
    "moment conditions", ({*_CORRECTED, WALLS, PARTICLES, *_FILES}, {*_CORRECTED, FIELD, SCAN}), None, False
)
DIFFERENCES = Route("velocities by differences", ({OBSERVE, PARTICLES},), "moment", False)
NEURAL = Route("training on minibatches", ({NETWORK, *_STAGES, WALLS, PARTICLES, FIELD},), None, False)
LOCAL = Route("the local weak form", ({FRAMES, FIELD, *_CORRECTED},), "local", False, needs=FRAMES)
# The first that serves is taken, so the cheapest come first.
ROUTES = (EULER, STAGEWISE, MOMENTS, MIXTURE, KALMAN, FORWARD, SAMPLED, DIFFERENCES, NEURAL, LOCAL)

# No route sees these. Strays are set aside before any route, and effects, fixed or random, wrap any likelihood.
_BEFORE_ANY_ROUTE, _AROUND_A_LIKELIHOOD = {ROBUST}, {PER_PATH, EFFECTS}
# What such a feature supplies by itself, beside a route that does not handle it.
_SUPPLIES = {PER_PATH: {COARSE}}
# What a feature never goes with, whatever the route.
_NEVER = {
    ROBUST: {FIELD, FRAMES, *_FILES},
    PER_PATH: {PARTICLES, FIELD, *_FILES},
    EFFECTS: {PARTICLES, FIELD, PER_PATH},
    WALLS: {PARTICLES, FIELD},
    PRIORS: {PARTICLES, FIELD},
    TWO_STAGE: {LEAST_SQUARES},
    PARTICLES: {FIELD},
    FILTER: {MONTE_CARLO},
}

# From this count on, Poisson's skewness is under 0.2. So is a negative binomial's, if its size is four times as large.
_LARGE_COUNT = 25
_METHODS: Mapping[str, set[Feature]] = {
    "likelihood": set(),
    "two-stage": {TWO_STAGE},
    "least-squares": {LEAST_SQUARES},
    "filter": {FILTER},
    "monte-carlo": {MONTE_CARLO},
}
# For each `Fit.method` that is no argument of `fit`, the argument that leads to it.
ARGUMENTS = {route.name: "likelihood" for route in ROUTES if route.name and route.name not in _METHODS}
# What a fit of frames is called when it solves the equation forward.
FORWARD_SOLVE = "forward"
ARGUMENTS[FORWARD_SOLVE] = "likelihood"
_NOT_NEEDED = (
    "The filter does not need it: it allows for long steps, and measurement noise is declared by "
    'observe={x: x + r*e}, with e = sl.normal("e").'
)
_WITH_A_LIKELIHOOD = 'For long steps use method="filter", and for measurement noise observe={x: x + r*e}.'
# How to get past a refusal that involves all of these features. The first that fits is given.
_WAYS_OUT = (
    *(
        ({option, filtered}, _NOT_NEEDED)
        for option in _CORRECTED
        for filtered in (OBSERVE, FILTER, HELD, START, REGIMES, MONTE_CARLO)
    ),
    (
        {NETWORK, SCAN},
        "A Neural space needs data in memory. Use sl.read on some of the files, or BSpline() for it.",
    ),
    ({FIELD, PER_PATH}, "Fit data[k] for each path."),
    ({NETWORK}, "Use BSpline() for it."),
    ({JUMPS, NOISY}, 'Declare the errors with observe={x: x + r*e}, where e = sl.normal("e").'),
    (
        {MONTE_CARLO},
        "A particle filter also serves unasked for small counts, skewed laws and a hidden volatility. Leave the other "
        'out, or use method="filter", which takes a law by its mean and variance.',
    ),
    *(({method}, "Leave method out.") for method in (FILTER, *_STAGES)),
    *(({PRIORS, option}, f"A prior needs a likelihood. {_WITH_A_LIKELIHOOD}") for option in _CORRECTED),
    *(({EFFECTS, option}, f"Effects need a likelihood. {_WITH_A_LIKELIHOOD}") for option in _CORRECTED),
    (
        {HELD},
        "Only the filter follows an input between its samples. Leave the other out, or give inputs as a list.",
    ),
    ({START}, "Only the filter counts the law of a start. Leave the other out, or leave start out."),
    ({CLIENT}, "Leave client out."),
    ({SCAN}, "It needs data in memory. Use sl.read on some of the files."),
    (set(), "Leave one of them out."),
)


@dataclass(frozen=True)
class Options:
    """The arguments of `fit`."""

    method: str = "likelihood"
    sparse: bool = False
    initial: Mapping[Any, float] | None = None
    seed: int | None = None
    modes: Any = None
    client: Any = None
    coarse: bool = False
    noisy: bool = False
    robust: bool = False
    per_path: tuple[str, ...] = ()
    samples: int | None = None
    substep: float | None = None
    most_substeps: int | None = None  # bounds the work of a Gaussian filter, which then reports its error
    on_frames: bool = False  # whether a fit that is no longer beside its data was of frames
    repeated: bool = False  # whether it is one of many refits, whose errors nobody reads

    @property
    def correction(self) -> Correction:
        return Correction(self.coarse, self.noisy)

    @property
    def in_stages(self) -> bool:
        """Whether the drift and the noise are fitted one after the other."""
        return not _STAGES.isdisjoint(_METHODS.get(self.method, ()))


class Remedy(NamedTuple):
    """A sentence of advice, with what following it would do to the features of the fit."""

    text: str
    adds: Iterable[Feature] = ()
    drops: Iterable[Feature] = ()
    given: Iterable[Feature] = ()  # it makes sense only where these are present already
    open_to: Iterable[Feature] = ()  # what it offers as another way, in place of the corrections


class Method(NamedTuple):
    """The route that was chosen for some features."""

    route: Route
    features: Features

    @property
    def is_continuous(self) -> bool:
        """Whether it estimates the continuous process, and not Euler's steps of the data's own length."""
        return self.route.is_filter or not self.features.isdisjoint({COARSE, OBSERVE, FRAMES})

    @property
    def reports_loglik(self) -> bool:
        """Whether its log-likelihood is that of the model which it estimates."""
        return self.route not in (MOMENTS, DIFFERENCES, LOCAL)

    def advised(self, text: str, remedies: Iterable[Remedy]) -> str:
        """Return the text, followed by the first remedy that would not be refused."""
        for remedy in remedies:
            after = self.features.difference(remedy.drops).union(remedy.adds)
            other = self.features.difference(_CORRECTED).union(remedy.open_to)
            if self.features.issuperset(remedy.given) and combine(after) and combine(other):
                return f"{text} {remedy.text}"
        return text


def features_of(model: Model, options: Options, data: object = None) -> Features:
    """Return all that this model, these options and these data ask of a fit."""
    if not isinstance(options.method, str) or options.method not in _METHODS:
        raise ModelError(f"method must be one of {list(_METHODS)}; got {options.method!r}.")
    equations = model._template
    present = {
        JUMPS: equations.jumps,
        WALLS: equations.walls,
        PER_PATH: options.per_path,
        ROBUST: options.robust,
        COARSE: options.coarse,
        NOISY: options.noisy,
        OBSERVE: equations.observed,
        NETWORK: any(not unknown.space.linear for unknown in model.unknowns),
        PARTICLES: model._kind == "particles",
        FIELD: model._kind == "field",
        FRAMES: isinstance(data, Frames) or options.on_frames,
        SCAN: isinstance(data, OnDisk),
        CLIENT: options.client is not None,
        PRIORS: model._knowledge.about(model.parameters).priors,
        EFFECTS: equations.effects,
        REGIMES: equations.regimes,
        MONTE_CARLO: options.method == "likelihood" and needs_sampling(model, data),
        HELD: set(equations.input_kinds) - {LINEAR},
        # A likelihood of increments is conditional on each first point, so a start that is a number adds nothing to it.
        START: equations.start_time is not None
        or any(
            not start.is_known or start.centre.has(*model.parameters) for start in equations.started.values()
        ),
    }
    return frozenset(itertools.compress(present, present.values())).union(_METHODS[options.method])


def needs_sampling(model: Model, data: object) -> bool:
    """Return whether no Gaussian filter can serve: for a hidden volatility, a skewed law, or regimes in an exposure."""
    equations = model._template
    if model._kind != "sde" or not equations.observed:
        return False
    if equations.regimes and (equations.laws or exposures_in(equations)):
        return True
    return has_hidden_volatility(equations) or has_skewed_law(model, data)


def has_skewed_law(model: Model, data: object) -> bool:
    """Return whether some column's law is far from normal. Large counts are not, unless they are overdispersed."""
    if not model._template.laws or not isinstance(data, Trajectories):
        return bool(model._template.laws)
    columns = match_columns(model._columns, data)
    for k, law in model._written.observation_laws.items():
        size = getattr(law, "size", sp.oo)
        mild = law._counts and size.is_number and size >= 4 * _LARGE_COUNT
        if not (mild and np.nanmin(data._rows[..., columns[k]], initial=np.inf) >= _LARGE_COUNT):
            return True
    return False


def route_for(features: Features) -> Route | None:
    """Return the cheapest route that serves these features, if there is one."""
    if any(not features.isdisjoint(_NEVER.get(feature, ())) for feature in features):
        return None
    supplied = (_SUPPLIES.get(feature, ()) for feature in features)
    asked = features.difference(_BEFORE_ANY_ROUTE, _AROUND_A_LIKELIHOOD, *supplied)
    routes = (route for route in ROUTES if route.is_likelihood or features.isdisjoint(_AROUND_A_LIKELIHOOD))
    routes = (route for route in routes if route.needs in {None, *features} and route.bars not in features)
    return next((route for route in routes if any(asked <= handled for handled in route.handles)), None)


def _clash(features: Features) -> tuple[Feature, ...]:
    """Return the fewest of these features that no route serves together, or nothing if all of them combine."""
    ordered = [feature for feature in Feature if feature in features]
    subsets = (some for size in range(2, len(ordered) + 1) for some in itertools.combinations(ordered, size))
    return next((some for some in subsets if route_for(frozenset(some)) is None), ())


def combine(features: Features) -> bool:
    """Return whether a fit can have all of these features."""
    return not _clash(features)


def resolve(model: Model, options: Options, data: object = None) -> Method:
    """Return the method for a fit, or refuse it by the names of the features that do not combine."""
    features = features_of(model, options, data)
    if clash := _clash(features):
        first, *others = (feature.value for feature in clash if feature is not NETWORK)
        refusal = f"A fit with {first} is not supported" + (f" with {' and '.join(others)}" if others else "")
        if NETWORK in clash:
            refusal += f" for the network {next(u.name for u in model.unknowns if not u.space.linear)}"
        raise UnsupportedError(
            f"{refusal}. {next(text for involved, text in _WAYS_OUT if involved.issubset(clash))}"
        )
    route = route_for(features)
    assert route is not None
    return Method(route, features)


def manual_table() -> str:
    """Return the manual's table of what goes together, in Markdown."""

    def written(feature: Feature) -> str:
        return f"`{feature.value}`" if "=" in feature.value or "." in feature.value else feature.value

    lines = ["| a fit with | is made by | and goes with |", "|---|---|---|"]
    for feature in Feature:
        route = route_for(frozenset([feature]))
        assert route is not None
        title = "any likelihood" if feature in _AROUND_A_LIKELIHOOD else route.title
        title = "any method" if feature in _BEFORE_ANY_ROUTE else title
        partners = (other for other in Feature if other != feature and route_for(frozenset([feature, other])))
        lines.append(f"| {written(feature)} | {title} | {', '.join(map(written, partners))} |")
    return "\n".join(lines)
