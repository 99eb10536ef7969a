"""One chunk of drops, as a method receives it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchra.accelerator.backend import compiled_rows
from torchra.clock import now
from torchra.errors import InputError, require, suggestion
from torchra.formulations.formulation import Formulation
from torchra.formulations.requirements import largest_miss
from torchra.methods.monitor import Monitor, Timestamp
from torchra.methods.multistart import candidates
from torchra.methods.restoration import restored
from torchra.methods.sampling import draw_starts
from torchra.methods.tiles import map_rows
from torchra.model.arguments import as_tensor
from torchra.model.batch import Batch, first_order
from torchra.model.beamforming.links import stream_powers
from torchra.model.channels.preparation import declared_variables
from torchra.model.geometry.discrete import discrete_variables, nearest_choices
from torchra.model.geometry.variable import DesignValues, Starts, Variable
from torchra.user_code import object_name


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """What a method is asked to solve: D independent drops, unless they share a variable.

    A design is a dict from the variables' names to tensors (D, ...). A shared variable has one row, and a variable
    that is left out keeps its value in `initial`. S designs at once have the shape (S, D, ...).

    Attributes:
        batch: The drops, in the precision that was asked for. Users with no path have the weight 0 here.
        variables: What the method may change: the moving parts of the geometry, then the formulation's own.
        shared: The names of those that have one value for all drops.
        initial: The design in which nothing has moved, with the variables that may not move too. It meets the
            constraints of the variables, but it may miss a requirement.
        effort: The factor by which to scale the work.
        seed: Fixes any random numbers.
    """

    batch: Batch
    formulation: Formulation
    variables: Mapping[str, Variable]
    shared: frozenset[str]
    initial: DesignValues
    effort: float
    seed: int
    monitor: Monitor = field(default_factory=Monitor)
    _in_float64: "Problem | None" = None

    def __len__(self) -> int:
        return len(self.batch)

    def __repr__(self) -> str:
        return f"Problem of {len(self)} drops over {', '.join(self.variables) or 'no variables'}"

    def __getitem__(self, rows: int | slice | Tensor) -> "Problem":
        """Some of the drops, as a problem whose reports go nowhere."""
        exact = self.double()
        index = torch.arange(len(self), device=exact.batch.weights.device)[rows].reshape(-1)
        initial = {name: x.clone() if name in self.shared else x[index] for name, x in exact.initial.items()}
        part = replace(exact, batch=exact.batch.take(index), initial=initial, monitor=Monitor(parent=self.monitor))
        return part.to(self.dtype)

    def __iter__(self) -> Iterator["Problem"]:
        return (self[drop] for drop in range(len(self)))

    @property
    def dtype(self) -> torch.dtype:
        """The real precision of the optimization."""
        return self.batch.weights.dtype

    @property
    def moving(self) -> list[str]:
        """The names of the parts of the geometry that may move."""
        return [name for name in self.variables if name in self.batch.variables]

    @property
    def interrupted(self) -> bool:
        """Whether the user has asked to stop. The method should then return its best design so far."""
        return self.monitor.should_stop()

    def double(self) -> "Problem":
        """The problem in float64, with no digit lost."""
        return self._in_float64 or self

    def to(self, dtype: torch.dtype) -> "Problem":
        """The same problem in the precision `dtype`."""
        exact = self.double()
        if dtype == exact.dtype:
            return exact
        initial = {name: values.to(dtype) for name, values in exact.initial.items()}
        return replace(exact, batch=exact.batch.to(dtype), initial=initial, _in_float64=exact)

    def holding(self, values: Mapping[str, Tensor]) -> "Problem":
        """The problem that is left when the variables in `values` are held there. Its reports go nowhere."""
        exact = self.double()
        held = {name: x.expand(len(self), *x.shape[1:]) for name, x in exact._read(values, single=True).items()}
        free = {name: variable for name, variable in self.variables.items() if name not in held}
        rest = replace(exact, variables=free, shared=self.shared - held.keys(), monitor=Monitor(parent=self.monitor))
        return replace(rest, initial={**exact.initial, **held}).to(self.dtype)

    def relaxed(self) -> "Problem":
        """The problem with each discrete variable continuous, or held if it cannot be. Its reports go nowhere."""
        exact = self.double()
        discrete = discrete_variables(self.variables)
        rest = exact.holding({name: exact.initial[name] for name, variable in discrete.items() if not variable.relaxes})
        variables = {name: discrete[name].continuous if name in discrete else v for name, v in rest.variables.items()}
        return replace(rest, variables=variables).to(self.dtype)

    def with_formulation(self, formulation: Formulation) -> "Problem":
        """The same geometry under another formulation, with that one's inner variables."""
        exact = self.double()
        batch = exact.batch
        formulation = formulation.for_batch(batch)
        inner = declared_variables(formulation, batch, f"the formulation {object_name(formulation)}")
        initial = {name: exact.initial[name] for name in batch.variables}
        aimed_at = _for_starts(batch, formulation)
        initial |= {name: variable.project(batch, variable.unmoved(aimed_at)) for name, variable in inner.items()}
        variables = {name: self.variables[name] for name in self.moving} | inner
        return replace(exact, formulation=formulation, variables=variables, initial=initial).to(self.dtype)

    def aimed(self, *, geometry: bool = True) -> DesignValues:
        """A design that looks at the users, made without random numbers. It is as feasible as `initial`.

        Args:
            geometry: With False the geometry stays unmoved, and only the formulation's variables are set.
        """
        exact = self.double()
        batch = _for_starts(exact.batch, self.formulation)
        design = dict(exact.initial)
        for name, variable in self.variables.items():
            if geometry or name not in self.moving:
                design[name] = variable.aim(batch, design)
        return {name: design[name].to(self.dtype).contiguous() for name in self.variables}

    def sample(self, count: int, *, informed: bool = True, stream: str = "start") -> DesignValues:
        """`count` random designs (S, D, ...) on the manifolds. They may break a constraint: see `violation`.

        Args:
            count: The number S of designs for each drop.
            informed: Whether they look at the users, like the starts of `search`, or are uniform.
            stream: Another name gives other designs.
        """
        require(isinstance(count, int) and count >= 1, f"sample takes a whole number from 1; got {count}")
        exact = self.double()
        batch = _for_starts(exact.batch, self.formulation)
        everyone = (batch.weights > 0).expand(count, -1, -1)
        design = candidates.single(exact.initial)
        starts = Starts(batch, everyone, everyone, design, self.shared, bool(self.moving), self.seed, stream)
        needs_every_user = self.formulation.needs_every_user or bool(batch.requirements.rate)
        drawn = draw_starts(starts, self.variables, needs_every_user, informed)
        return {name: values.to(self.dtype) for name, values in drawn.items()}

    def channel(self, design: Mapping[str, Any]) -> Tensor:
        """H (D, K, M) for one design."""
        return self.batch.channel_of(self.initial | self._read(design, single=True))

    def value(self, design: Mapping[str, Any]) -> Tensor:
        """The formulation's value, (D,) or (S, D), to be maximized. It is differentiable, and ignores constraints."""
        # With no gradient to take, the analytic path loses nothing.
        quick = not (torch.is_grad_enabled() or torch._C._are_functorch_transforms_active())

        def value(batch: Batch, rows: DesignValues) -> Tensor:
            batch = first_order(batch) if quick else batch
            return self.formulation.value(batch, batch.channel_of(rows), rows)

        return self._map(value, design, may_trace=quick)

    def violation(self, design: Mapping[str, Any], *, requirements: bool = True) -> Tensor:
        """The largest constraint, (D,) or (S, D), such as the cosine by which a user is hidden; 0 if all hold.

        Args:
            design: One design, or S.
            requirements: With False, only the constraints of the variables count.
        """

        def violation(batch: Batch, rows: DesignValues) -> Tensor:
            found = [variable.violation(batch, rows[name]) for name, variable in self.variables.items()]
            if requirements and self.formulation.has_constraints(batch):
                _, constraints = self.formulation.value_and_constraints(batch, batch.channel_of(rows), rows)
                found.append(largest_miss(constraints).to(batch.weights))
            return torch.stack([batch.weights.new_zeros(len(batch)), *found]).amax(0)

        return self._map(violation, design)

    def project(self, design: Mapping[str, Any]) -> DesignValues:
        """A feasible design in float64 near one design. It has every variable; those that may not move are unmoved.

        Only the inner variables are moved to meet requirements. Where that is not enough, `violation` stays above 0.
        """
        points = {}
        for name, values in self.double()._read(design, single=True).items():
            if variable := self.variables.get(name):
                require(len(values) == 1 or name not in self.shared, f"{name} is shared, so it must have one row")
                points[name] = variable.manifold.projx(values.detach())
        return within_constraints(self, points)

    def finish(self, design: Mapping[str, Any]) -> DesignValues:
        """The projected design, with the "beamformers" and "powers" that its inner variables give."""
        return with_beamformers(self, self.project(design))

    def report(self, design: Mapping[str, Any], fraction: float = 0.0, iteration: int | None = None) -> None:
        """Adds one design to the curves. If it has "beamformers", they are rated, and not the inner variables.

        Args:
            design: The current iterate.
            fraction: How much of the work is done, from 0 to 1.
            iteration: Its number; by default the next.
        """
        number = self.monitor.iteration + 1 if iteration is None else iteration
        values = self._read(design, single=True)
        if "beamformers" in design:
            values["beamformers"] = read_beamformers(self.batch, design)
        report_iterates(self, [Timestamp(number, fraction, now())], candidates.single(values))

    def to_vector(self, design: Mapping[str, Any]) -> Tensor:
        """The coordinates of all `variables` side by side: (D, n) or (S, D, n)."""
        require(not self.shared, "drops that share a variable have no vector each; solve without share")
        whole = self.initial | self._read(design)
        lead = self._lead(whole)
        parts = [whole[name].expand(*lead, *v.shape).reshape(*lead, -1) for name, v in self.variables.items()]
        return torch.cat(parts, -1)

    def from_vector(self, vector: Any) -> DesignValues:
        """The design on the manifolds, and on any choices, that is nearest to any `vector`, (D, n) or (S, D, n)."""
        vector = as_tensor(vector, "vector").to(self.batch.weights)
        sizes = [math.prod(variable.shape) for variable in self.variables.values()]
        require(
            vector.shape[-2:] == (len(self), sum(sizes)) and vector.ndim <= 3,
            f"a vector must have shape {(len(self), sum(sizes))}, or one more axis in front; got {tuple(vector.shape)}",
        )
        design = {}
        for (name, variable), part in zip(self.variables.items(), vector.split(sizes, -1), strict=True):
            point = variable.manifold.projx(part.reshape(*vector.shape[:-1], *variable.shape))
            design[name] = nearest_choices(variable, self.batch, point)
        return design

    def _read(self, design: Mapping[str, Any], *, single: bool = False) -> DesignValues:
        """The variables in `design` as tensors `([S,] D or 1, ...)` of this problem's precision."""
        require(isinstance(design, Mapping), f"a design is a dict of tensors; got a {type(design).__name__}")
        found = {}
        for name in (name for name in design if name not in ("beamformers", "powers", "stop_reasons")):
            if name not in self.initial:
                cure = suggestion(str(name), [*self.initial, "beamformers"])
                raise InputError(f"a design has no variable '{name}'; {cure}")
            values = as_tensor(design[name], name)
            shape = self.initial[name].shape[1:]
            values = values[None] if values.shape == shape else values
            lead = values.shape[: values.ndim - len(shape)]
            has_rows = len(lead) in ((1,) if single else (1, 2)) and lead[-1] in (1, len(self))
            require(
                has_rows and values.shape[len(lead) :] == shape,
                f"{name} must have shape {(len(self), *shape)}; got {tuple(values.shape)}",
            )
            require(not values.is_complex(), f"{name} must be real")
            found[name] = values.to(self.batch.weights)
        return found

    def _lead(self, whole: DesignValues) -> tuple[int, ...]:
        """(D,), or (S, D) if any value has the axis of several designs."""
        counts = {len(values) for name, values in whole.items() if values.ndim > self.initial[name].ndim}
        require(len(counts - {1}) <= 1, f"the variables hold different numbers of designs: {sorted(counts)}")
        return (max(counts), len(self)) if counts else (len(self),)

    def _map(self, function: Any, design: Mapping[str, Any], *, may_trace: bool = False) -> Tensor:
        """`may_trace` is for a real result of the channel and the formulation that needs no gradient."""
        whole = self.initial | self._read(design)
        lead = self._lead(whole)
        designs = {name: x if x.ndim > self.initial[name].ndim else x[None] for name, x in whole.items()}
        count = math.prod(lead[:-1])
        result = compiled_rows(function, self.batch, self.formulation, designs, count) if may_trace else None
        if result is None:
            result = map_rows(lambda *rows: {"": function(*rows)}, self.batch, designs, count)[""]
        return result if len(lead) == 2 else result[0]


def holding_choices(problem: Problem, design: Mapping[str, Tensor]) -> Problem:
    """The problem that is left when its discrete variables are held as they are in `design`."""
    return problem.holding({name: design[name] for name in discrete_variables(problem.variables)})


def within_constraints(problem: Problem, points: DesignValues) -> DesignValues:
    """`Problem.project` for values of some variables that are in float64, and on their manifolds."""
    exact = problem.double()
    whole = dict(exact.initial)
    for name, point in points.items():
        whole[name] = problem.variables[name].project(exact.batch, point.expand_as(whole[name]).contiguous())
    inner = {name: variable for name, variable in problem.variables.items() if name not in problem.moving}
    return restored(exact.batch, problem.formulation, whole, inner)


def with_beamformers(problem: Problem, whole: DesignValues) -> DesignValues:
    """`Problem.finish` for a design that is projected."""

    def beamformers(batch: Batch, rows: DesignValues) -> Tensor:
        channel = batch.channel_of(rows)
        beams = problem.formulation.beamformers(batch, channel, rows)
        return beams if problem.moving else problem.formulation.refine(batch, channel, beams)

    beams = problem.double()._map(beamformers, whole)
    return {**whole, "beamformers": beams, "powers": stream_powers(beams)}


def _for_starts(batch: Batch, formulation: Formulation) -> Batch:
    return replace(batch, weights=formulation.start_weights(batch))


def read_beamformers(batch: Batch, design: Mapping[str, Any]) -> Tensor:
    """The "beamformers" of a method's `design` in float64, at its "powers" if it has them. Padding gets none."""
    beams = as_tensor(design["beamformers"], "beamformers")
    *lead, elements, users = batch.beamformer_shape
    require(
        beams.shape == (*lead, elements, users),
        f"beamformers must have shape {(*lead, elements, users)}, with one column per stream; got {tuple(beams.shape)}",
    )
    require(bool(beams.isfinite().all()), "the beamformers hold NaN or infinity")
    powers = as_tensor(design["powers"], "powers").detach() if "powers" in design else None
    require(
        powers is None or (powers.shape == (*lead, users) and not powers.is_complex() and bool((powers >= 0).all())),
        f"powers must be {(*lead, users)} numbers from 0 up, in W",
    )
    beams = beams.detach().resolve_conj().to(batch.weights.device, torch.complex128)
    powers = None if powers is None else powers.to(beams.device, torch.float64)
    is_present = batch.band.spread(batch.terminal.per_stream(batch.present))
    return batch.link.from_method(beams, powers) * is_present.unsqueeze(-2)


def report_iterates(problem: Problem, timestamps: list[Timestamp], designs: Mapping[str, Tensor]) -> None:
    """Reports the designs (T, D or 1, ...) of T timestamps."""
    exact = problem.double()
    whole = candidates.single(exact.initial) | dict(designs)
    problem.monitor.report(timestamps, exact.batch, problem.formulation, whole, "boresights" in problem.variables)


def scaled(count: float, effort: float) -> int:
    """`count` times the effort, and at least 1."""
    return max(1, round(count * effort))
