"""An estimator written once, as a function whose signature declares its options.

    @estimator
    def brightest(
        image: Tensor,
        *,
        space: Space = "srgb",
        mask: Tensor | None = None,
        share: Annotated[float, between(0.0, 1.0)] = 0.05,
        clip_level: float | None = CLIP_LEVEL,
    ) -> Answer: ...

    class Brightest(Method, function=brightest): ...

The module takes its options, their defaults and their checks from that signature.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, ParamSpec, get_args, get_origin

from torch import Tensor

from torchcc.core.checks import check_choice, check_number
from torchcc.core.sampling import CLIP_LEVEL, Sample
from torchcc.core.spaces import Space, get_space, xyz_matrices
from torchcc.estimators.base import Estimate, Estimator
from torchcc.estimators.confidence import variety

P = ParamSpec("P")
Check = Callable[[str, Any], None]  # of an option's name and value


class Answer(NamedTuple):
    """An ``illuminant (..., 3)`` and, if the method can tell, its ``evidence (...)`` in 0..1.

    The module's confidence is that evidence, times the colour variety of ``sample`` if given.
    """

    illuminant: Tensor
    evidence: Tensor | None = None
    sample: Sample | None = None


def between(low: float, high: float = math.inf, unit: str = "") -> Check:
    """For ``Annotated``: the option is a number in this range. Errors name the ``unit``."""
    return lambda name, value: check_number(f"{name}, {unit}," if unit else name, value, low, high)


def whole(name: str, value: object) -> None:
    """For ``Annotated``: the option is a whole number."""
    if not isinstance(value, int):
        raise TypeError(f"{name} must be a whole number; got {value!r}")


def optional(*checks: Check) -> Check:
    """For ``Annotated``: the option is None, or passes these checks."""

    def check(name: str, value: object) -> None:
        for one in () if value is None else checks:
            one(name, value)

    return check


def _has_primaries(name: str, space: Space) -> None:
    xyz_matrices(get_space(space), "this estimator")


SpaceWithPrimaries = Annotated[Space, _has_primaries]
Variant = Literal["default", "paper"]


def estimator(find: Callable[P, Answer]) -> Callable[P, Tensor]:
    """The public form of a method: it checks the options, and returns the illuminant alone."""
    checks = _checks(find)

    def function(*args: P.args, **options: P.kwargs) -> Tensor:
        _check_options(checks, options)
        return find(*args, **options).illuminant

    # torch.compile allows only a few graphs for each code object, so no two methods share one.
    function.__code__ = function.__code__.replace(co_name=find.__name__)
    functools.update_wrapper(function, find)
    function.__annotations__ = {**find.__annotations__, "return": "Tensor"}
    vars(function)["__signature__"] = inspect.signature(find).replace(return_annotation="Tensor")
    return function


class Method(Estimator):
    """The module of an ``@estimator`` function. Each option is an attribute.

    Options named in ``stored`` are kept in the state dict when they are tensors.
    """

    find: ClassVar[Callable[..., Answer]]
    stored: ClassVar[tuple[str, ...]] = ()
    _defaults: ClassVar[dict[str, Any]]
    _option_checks: ClassVar[dict[str, list[Check]]]
    _not_options: ClassVar[tuple[str, ...]] = ("image", "mask", "space", "clip_level")

    def __init_subclass__(cls, function: Callable[..., Tensor] | None = None) -> None:
        super().__init_subclass__(function)
        if function is not None:
            find = inspect.unwrap(function)
            cls.find, cls._option_checks = staticmethod(find), _checks(find)
            cls._defaults = {
                name: parameter.default
                for name, parameter in inspect.signature(find).parameters.items()
                if name not in cls._not_options
            }

    def __init__(
        self, *, space: Space = "srgb", clip_level: float | None = CLIP_LEVEL, **options: Any
    ) -> None:
        super().__init__(space=space, clip_level=clip_level)
        if unknown := options.keys() - self._defaults.keys():
            known = ", ".join(["space", *self._defaults, "clip_level"])
            raise TypeError(f"the options of {type(self).__name__} are {known}; got {min(unknown)}")
        _check_options(self._option_checks, {"space": space, **options})
        for name, value in (self._defaults | options).items():
            if name in self.stored:
                self.store_number(name, value)
            else:
                setattr(self, name, value)

    def measure(self, image: Tensor, mask: Tensor | None, **inputs: Tensor | None) -> Estimate:
        options = {name: getattr(self, name) for name in self._defaults}
        light, evidence, sample = type(self).find(
            image, space=self.space, mask=mask, clip_level=self.clip_level, **inputs, **options
        )
        if evidence is None or sample is None:
            return Estimate(light, evidence)
        return Estimate(light, evidence * variety(sample))


def _checks(find: Callable[..., Answer]) -> dict[str, list[Check]]:
    """The checks that each option's annotation asks for."""
    checks: dict[str, list[Check]] = {}
    for name, annotation in inspect.get_annotations(find, eval_str=True).items():
        if get_origin(annotation) is Literal:
            checks[name] = [functools.partial(check_choice, choices=get_args(annotation))]
        elif get_origin(annotation) is Annotated:
            checks[name] = list(get_args(annotation)[1:])
    return checks


def _check_options(checks: dict[str, list[Check]], options: dict[str, Any]) -> None:
    for name, value in options.items():
        for check in checks.get(name, ()):
            check(name, value)
