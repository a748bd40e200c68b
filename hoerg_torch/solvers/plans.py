"""The stages that each named method takes an item through."""

from __future__ import annotations

from dataclasses import dataclass

from hoerg_torch.solvers.loop import Method
from hoerg_torch.solvers.methods.anderson import Anderson
from hoerg_torch.solvers.methods.continuation import Continuation
from hoerg_torch.solvers.methods.inner_outer import InnerOuter
from hoerg_torch.solvers.methods.inverse import Inverse
from hoerg_torch.solvers.methods.lazy import Lazy
from hoerg_torch.solvers.methods.newton import Newton
from hoerg_torch.solvers.methods.reinforced import Reinforced

_AUTO_LIMIT = 5000


@dataclass(frozen=True)
class Stage:
    """An item leaves a stage when it converges, when it has taken `steps` there or, if `impatient`, when it stalls."""

    method: Method
    steps: int | None = None
    impatient: bool = False
    precise: bool = False  # Work in float64 where the device has it.
    has_end_game: bool = False


_SINGLE = {
    "power": Stage(Lazy(1)),
    "lazy": Stage(Lazy()),
    "alternating": Stage(Reinforced()),
    "inner_outer": Stage(InnerOuter()),
    "inverse": Stage(Inverse()),
    "newton": Stage(Newton()),
    "anderson": Stage(Anderson()),
}
_CURVES = [Stage(Continuation(attempt), 100 << attempt // 2, precise=True, has_end_game=True) for attempt in range(8)]
METHODS = ("auto", *_SINGLE, "continuation")


def check_method(method: str) -> str:
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    return method


def default_limit(method: str) -> int:
    return _AUTO_LIMIT if method == "auto" else plan(method, True)[0].method.default_limit


def plan(method: str, has_jacobian: bool) -> list[Stage]:
    if method != "auto":
        return _CURVES if method == "continuation" else [_SINGLE[method]]
    # Without a matrix, a step of Newton's method costs dozens of products.
    accelerated = [] if has_jacobian else [Stage(Anderson(), impatient=True)]
    return [
        Stage(Lazy(1), impatient=True),
        Stage(Lazy(0.5), impatient=True),
        *accelerated,
        Stage(Newton(), steps=64, impatient=True, precise=True, has_end_game=True),
        *_CURVES,
    ]
