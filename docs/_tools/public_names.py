"""Every public name of the package, from which the reference is made and tested."""

import inspect
from collections.abc import Iterator

import bayestts as bt
from bayestts.data.figures import DataPlots
from bayestts.hazard.figures import HazardPlots
from bayestts.hazard.model_figures import ModelPlots
from bayestts.multistate.display.figures import StatePlots
from bayestts.multistate.display.model_figures import StateModelPlots
from bayestts.pclm.figures import PCLMPlots
from bayestts.rmtl.figures import RMTLPlots

# What the property `plot` of each class returns.
FIGURES = {
    "LexisData": DataPlots,
    "HazardModel": ModelPlots,
    "HazardFit": HazardPlots,
    "MultiStateModel": StateModelPlots,
    "MultiStateFit": StatePlots,
    "PCLMFit": PCLMPlots,
    "RMTLFit": RMTLPlots,
}
# Users get these from a function or a method, so their constructors are not public.
MADE_BY_THE_PACKAGE = {"LexisData", "HazardFit", "MultiStateFit", "PCLMFit", "RMTLFit"}


def members_of(name: str) -> dict[str, object]:
    """What is public under a name of ``bt.__all__``, by its path, as in "HazardFit.plot.cif"."""
    value = getattr(bt, name)
    if inspect.ismodule(value):
        return {f"{name}.{member}": getattr(value, member) for member in value.__all__}
    if not inspect.isclass(value) or issubclass(value, Exception):
        return {}
    members = dict(_methods_and_properties(name, value))
    if name in FIGURES:
        members.update(_methods_and_properties(f"{name}.plot", FIGURES[name]))
    return members


def _methods_and_properties(path: str, owner: type) -> Iterator[tuple[str, object]]:
    for name, member in inspect.getmembers(owner):
        if not name.startswith("_") and (callable(member) or isinstance(member, property)):
            yield f"{path}.{name}", member


def public_names() -> dict[str, object]:
    """Everything that is public, by its path."""
    names = {}
    for name in bt.__all__:
        names[name] = getattr(bt, name)
        names.update(members_of(name))
    return names


def signature_of(path: str, value: object) -> inspect.Signature | None:
    """The arguments that a user gives, with their defaults; None if the user does not call it."""
    is_exception = inspect.isclass(value) and issubclass(value, Exception)
    if not callable(value) or is_exception or path in MADE_BY_THE_PACKAGE:
        return None
    arguments = inspect.signature(value).parameters.values()
    return inspect.Signature(
        [each.replace(annotation=each.empty) for each in arguments if each.name != "self"]
    )
