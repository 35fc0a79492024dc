"""How data and variables are added to the PyMC model that is being built.

The same code builds a model in two forms, which have the same posterior in the same coordinates.

- A plain ``pm.Model`` is what ``to_pymc()`` gives to users. It is generative: its parameters are
  random variables, and PyMC applies their transforms.
- A ``SamplerModel`` is what ``sample()`` runs. All its data are ``pm.Data``, which compiled code
  takes as arguments. So no cache holds data, and the code for one group serves all others.

One form cannot do both. Our transforms are made from the data, and PyMC lets a transform use
``pm.Data`` only if those are inputs of its variable. But ``pm.sample_posterior_predictive`` draws
such a variable again from its prior unless the trace has the same data, which a fit does not keep.
"""

from collections.abc import Collection, Iterable, Sequence
from itertools import count

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable, graph_inputs, graph_replace
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from ..results.variables.layouts import Layout, shape_of

# Numbers for the names of the data in plain models, since nutpie needs names that differ.
_data_numbers = count()


class SamplerModel(pm.Model):
    """A model whose own free variables are the coordinates that the sampler moves in.

    Attributes
    ----------
    transforms
        By the name of each such free variable, the transform that leads from it to a parameter.
    parameter_names
        The names of those parameters, which are deterministic variables.
    added_names
        The names of what a user's ``extend`` made, and of the extensions themselves.
    """

    def __init__(self) -> None:
        super().__init__(model=None)
        self.transforms: dict[str, Transform] = {}
        self.parameter_names: list[str] = []
        self.added_names: list[str] = []

    @property
    def is_extended(self) -> bool:
        return bool(self.added_names)

    @property
    def kept_names(self) -> list[str]:
        """The variables that a fit needs."""
        return [*self.parameter_names, *self.added_names]


class _ObservedVariables(list[TensorVariable]):
    """A list that ``+=`` leaves as it is.

    PyMC 5's ``sample_posterior_predictive`` adds a trace's observed variables to the model's own
    list in that way. The model then has them twice, and can no longer give its log-density.
    """

    def __iadd__(self, others: Iterable[TensorVariable]) -> list[TensorVariable]:  # type: ignore[override,misc]
        return list(dict.fromkeys([*self, *others]))


def new_model(for_sampler: bool) -> pm.Model:
    """Return an empty model of either form, never as a part of one that the user has open."""
    if for_sampler:
        return SamplerModel()
    model = pm.Model(model=None)
    model.observed_RVs = _ObservedVariables()
    return model


def sampler_model() -> SamplerModel | None:
    """Return the model that is being built if it is for the sampler, also from within a part."""
    whole = pm.modelcontext(None).root
    return whole if isinstance(whole, SamplerModel) else None


def as_data(name: str, values: np.ndarray, fixed_axes: Collection[int] = ()) -> TensorVariable:
    """Return an array as a tensor that compiled code takes as an argument.

    Every array that depends on a user's data must go through here. PyTensor would compile a plain
    NumPy array into the machine code, which it keeps on disk.

    The lengths of the ``fixed_axes`` do become part of the code, so they should follow from the
    model alone, as a number of coefficients does. The other axes may have any length in another
    group, and never broadcast. A function of such tensors is computed again at every step of a
    sampler, so whatever does not depend on the parameters is best computed in NumPy first.
    """
    array = np.array(values, order="C")
    shape = tuple(size if axis in fixed_axes else None for axis, size in enumerate(array.shape))
    if (model := sampler_model()) is not None:
        return pm.Data(f"data_{len(model.data_vars)}_{name}", array, shape=shape)
    # As pm.Data, each person's covariates would be copied into every trace that a user draws.
    return pytensor.shared(array, name=f"data_{next(_data_numbers)}_{name}", shape=shape)


def with_data_frozen(tensor: TensorVariable, inputs: Sequence[Variable]) -> TensorVariable:
    """Return the same function of the ``inputs``, with constants in place of the data in it."""
    constants = {
        source: pt.constant(source.get_value())
        for source in graph_inputs([tensor], blockers=inputs)
        if isinstance(source, TensorSharedVariable) and source not in inputs
    }
    return graph_replace(tensor, constants)


class _FrozenTransform(Transform):
    """A transform with constants in place of its data, which is how PyMC can apply it."""

    def __init__(self, transform: Transform) -> None:
        self.name = transform.name
        self._transform = transform

    def forward(self, *inputs: Variable) -> TensorVariable:
        return with_data_frozen(self._transform.forward(*inputs), inputs)

    def backward(self, *inputs: Variable) -> TensorVariable:
        return with_data_frozen(self._transform.backward(*inputs), inputs)

    def log_jac_det(self, *inputs: Variable) -> TensorVariable:
        return with_data_frozen(self._transform.log_jac_det(*inputs), inputs)


def add_parameter(
    name: str, prior: TensorVariable, transform: Transform, layout: Layout
) -> TensorVariable:
    """Add a parameter with a ``prior`` from ``.dist()``, to be sampled through the ``transform``.

    A ``SamplerModel`` spells out what PyMC does for a plain one. Its free variable z is flat, the
    parameter is ``backward(z)``, and the log-density gains the prior's there and the log-Jacobian.
    """
    dims = add_dims(layout)
    model = sampler_model()
    if model is None:
        return pm.modelcontext(None).register_rv(
            prior, name, dims=dims, default_transform=_FrozenTransform(transform)
        )

    z = pm.Flat(f"{name}_{transform.name}__", shape=shape_of(layout))
    parameter = transform.backward(z, *prior.owner.inputs)
    log_jacobian = transform.log_jac_det(z, *prior.owner.inputs)
    pm.Potential(f"{name}_prior__", pm.logp(prior, parameter).sum() + log_jacobian.sum())
    model.transforms[z.name] = transform
    variable = pm.Deterministic(name, parameter, dims=dims)
    model.parameter_names.append(variable.name)
    return variable


def add_deterministic(
    name: str, tensors: Sequence[TensorVariable], layout: Layout
) -> TensorVariable:
    """Add a deterministic variable that holds the ``tensors`` one after another."""
    joined = pt.concatenate([tensor.ravel() for tensor in tensors])
    return pm.Deterministic(name, joined.reshape(shape_of(layout)), dims=add_dims(layout))


def add_dims(layout: Layout) -> tuple[str, ...]:
    """Give the model the dimensions of the ``layout``, and return their names.

    In a part of a model, PyMC puts its prefix before the names of variables, and so does this.
    """
    model = pm.modelcontext(None)
    coords = {model.name_for(dim): list(labels) for dim, labels in layout.items()}
    model.add_coords(coords)
    return tuple(coords)


def add_up(
    values: TensorVariable, places: TensorVariable, length: TensorVariable | int
) -> TensorVariable:
    """Return ``np.bincount(places, values, length)`` for tensors."""
    return pt.zeros((length,))[places].inc(values)
