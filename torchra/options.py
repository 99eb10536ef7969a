"""The choices and constants of the methods. Free of torch, so that the command line can list them at once."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from torchra.errors import InputError, require_choice, suggestion

MethodName = Literal["search", "ao", "adam", "two-user", "pso", "random", "rounding", "exhaustive"]
Scheme = Literal["joint", "pose", "boresight", "fixed", "isotropic"]
ObjectiveName = Literal["wsr", "proportional", "max-min", "capacity", "secrecy", "least-power"]
PrecoderName = Literal["optimal", "zf", "rzf", "mrt"]
Backend = Literal["auto", "torch", "compiled"]
Precision = Literal["float64", "float32"]

METHODS: tuple[str, ...] = get_args(MethodName)
SCHEMES: tuple[str, ...] = get_args(Scheme)
OBJECTIVES: tuple[str, ...] = get_args(ObjectiveName)
BACKENDS: tuple[str, ...] = get_args(Backend)
PRECODERS: tuple[str, ...] = get_args(PrecoderName)
SOLVE_ARGUMENTS = ("precoder", "backend", "formulation", "share", "objective", "effort", "seed", "device", "dtype")
"""Those arguments of `solve` that `compare` and `sweep` hand on, and can vary."""


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class SearchOptions(Options):
    starts: int | None = Field(
        None, ge=1, le=10_000, description="the starts per drop at effort 1; the default suits the problem"
    )


Start = Annotated[Literal["aimed", "unmoved"], Field(description="aimed (the array looks at the users) or unmoved")]


class AOOptions(Options):
    start: Start = "aimed"
    rounds: int = Field(50, ge=1, description="the most rounds at effort 1 (T_AO)")
    tolerance: float = Field(1e-3, ge=0, description="stop below this gain per round, in bit/s/Hz (eps_AO)")
    restart: bool = Field(True, description="each round also tries WMMSE from regularized ZF")
    exact_rounds: int | None = Field(
        None, ge=0, description="rounds with no shortcut; by default 2 from the aimed start, and else all"
    )
    short_share: float = Field(0.5, gt=0, le=1, description="the share of T_W, T_R and T_F that a short round gets")
    wmmse_iterations: int = Field(100, ge=1, description="the most WMMSE iterations in a round (T_W)")
    wmmse_tolerance: float = Field(1e-6, ge=0, description="WMMSE stops below this gain")
    pose_radius: float = Field(0.1, gt=0, description="the trust radius in radians (delta_max)")
    pose_iterations: int = Field(20, ge=1, description="the most pose steps in a round (T_R)")
    pose_tolerance: float = Field(1e-5, ge=0, description="stop below this gain (eps_obj of Algorithm 1)")
    pose_initial_step: float = Field(1.0, gt=0, description="the first step size (rho_0 of Algorithm 1)")
    pose_min_step: float = Field(1e-6, gt=0, description="the smallest step size (rho_min of Algorithm 1)")
    pose_shrink: float = Field(0.5, gt=0, lt=1, description="the factor that shortens a step (xi of Algorithm 1)")
    pose_armijo: float = Field(1e-4, gt=0, lt=1, description="the Armijo constant (c of Algorithm 1)")
    boresight_gap_tolerance: float = Field(1e-5, ge=0, description="stop below this Frank-Wolfe gap (eps_FW)")
    boresight_iterations: int = Field(20, ge=1, description="the most boresight steps in a round (T_F)")
    boresight_tolerance: float = Field(1e-5, ge=0, description="stop below this gain (eps_obj of Algorithm 2)")
    boresight_initial_step: float = Field(1.0, gt=0, le=1, description="the first step size (rho_0 of Algorithm 2)")
    boresight_min_step: float = Field(1e-6, gt=0, description="the smallest step size (rho_min of Algorithm 2)")
    boresight_shrink: float = Field(0.5, gt=0, lt=1, description="the factor that shortens a step (xi of Algorithm 2)")
    boresight_armijo: float = Field(1e-4, gt=0, lt=1, description="the Armijo constant (c of Algorithm 2)")

    @model_validator(mode="after")
    def _steps_in_order(self) -> Self:
        if self.pose_min_step > self.pose_initial_step or self.boresight_min_step > self.boresight_initial_step:
            raise ValueError("a min_step must not exceed its initial_step")
        return self


class AdamOptions(Options):
    formulation: Literal["primal", "dual"] = Field(
        "primal", description="primal, over the beamformers; or dual, with the objective and starts of search"
    )
    start: Start = "aimed"
    lr: float | None = Field(
        None, gt=0, le=100, description="the first learning rate; by default 0.06, or 0.2 if dual or unmoved"
    )
    steps: int = Field(1000, ge=1, description="steps at effort 1")
    optimizer: Callable[..., Any] | None = Field(None, description="Python only: makes an optimizer from parameters")

    @model_validator(mode="after")
    def _one_learning_rate(self) -> Self:
        if self.optimizer is not None and self.lr is not None:
            raise ValueError("lr belongs to the built-in Adam; set the rate in your optimizer factory")
        return self


class TwoUserOptions(Options):
    precoder: Literal["zf", "mrt", "rzf"] = Field("zf", description="zf, mrt or rzf")
    power: Literal["equal", "water-filling"] = Field("equal", description="equal or water-filling")


class SwarmOptions(Options):
    particles: int = Field(40, ge=2, le=10_000, description="particles per drop")
    iterations: int = Field(200, ge=1, description="iterations at effort 1")
    inertia: float = Field(0.6, ge=0, lt=1, description="the share of its velocity that a particle keeps")
    cognitive: float = Field(1.5, ge=0, le=4, description="the pull towards a particle's own best point")
    social: float = Field(1.5, ge=0, le=4, description="the pull towards the swarm's best point")


class RoundingOptions(Options):
    continuous: Literal["search", "ao"] = Field("search", description="whose design is rounded: search or ao")


class ExhaustiveOptions(Options):
    max_minutes: float = Field(30, gt=0, description="refuse a search that is estimated to take longer on one core")


OPTIONS: dict[str, type[Options]] = {
    "search": SearchOptions,
    "ao": AOOptions,
    "adam": AdamOptions,
    "two-user": TwoUserOptions,
    "pso": SwarmOptions,
    "random": Options,
    "rounding": RoundingOptions,
    "exhaustive": ExhaustiveOptions,
}


def method_options(method: str, values: Mapping[str, Any] | None) -> Options:
    """The checked constants of `method`, with defaults for those that `values` leaves out."""
    require_choice("method", method, METHODS)
    try:
        return OPTIONS[method].model_validate(dict(values or {}))
    except ValidationError as error:
        first = error.errors()[0]
        name = ".".join(map(str, first["loc"]))
        if first["type"] == "extra_forbidden":
            known = OPTIONS[method].model_fields
            cure = suggestion(name, known) if known else "it takes no options"
            raise InputError(f"method {method} has no option '{name}'; {cure}") from None
        cause = first["msg"].removeprefix("Value error, ")
        raise InputError(
            f"{method} option {name}={first['input']}: {cause}" if name else f"{method}: {cause}"
        ) from None
