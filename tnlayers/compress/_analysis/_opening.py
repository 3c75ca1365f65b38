"""Opening up what is no plain layer, so that its products become layers.

Attention and recurrent layers are opened by their type. Any other module with a weight, and the
fused weight of a mixture of experts, are opened by what the model is seen to do with them.
"""

from __future__ import annotations

import functools
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._blame import by_model, is_ours
from tnlayers.compress._calling import Caller, call_dense, gradients_of
from tnlayers.compress._edits import install
from tnlayers.compress._errors import (
    NoGradientError,
    RejectedBatchError,
    brief,
    raise_if_out_of_memory,
)
from tnlayers.compress._modules import (
    CUSTOM,
    ROWS,
    Sharers,
    aliases,
    conv1d_types,
    has_own_matrix,
    is_layer,
    is_plain,
    light_copy,
    part_at,
    put_in,
    role_of,
    sharers,
    with_effective_weights,
)
from tnlayers.compress._trees import is_close, map_tensors, tensors_in
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._attention import SplitAttention
from tnlayers.nn._composite import copied
from tnlayers.nn._experts import ExpertStack, noting_uses
from tnlayers.nn._hosted import Hosted, OtherUseError, Product, WeightFollower, host, with_bias
from tnlayers.nn._recurrent import opened_recurrent

_LEAST_SIDE = 4  # of an expert's matrix
_log = logging.getLogger(__name__)


def _owns_its_weights(module: nn.Module, shared: Sharers) -> bool:
    return all(type(p) is nn.Parameter and len(shared[id(p)]) == 1 for p in module.parameters())


def working_copy(model: nn.Module) -> nn.Module:
    """A light copy, in which attention's and recurrent layers' matrices are layers."""
    work = light_copy(model)
    shared = sharers(work)
    for module, names in aliases(work).items():
        new = None
        if not names[0] or type(module) in CUSTOM:
            continue
        if is_layer(module) and _owns_its_weights(module, shared):
            new = with_effective_weights(module)
        elif all(map(is_plain, module.modules())) and _owns_its_weights(module, shared):
            if type(module) in (nn.LSTM, nn.GRU) and all(
                n.startswith(("weight_", "bias_")) for n in module._parameters
            ):
                new = opened_recurrent(module, share=True)
            # It has two modules, itself and `out_proj`, unless it is parametrized.
            elif type(module) is nn.MultiheadAttention and len(list(module.modules())) == 2:
                new = SplitAttention(module, share=True)
        if new is not None:
            install(work, dict.fromkeys(names, new))
    return work


def _dense_layer(product: Product) -> Any:
    outputs, inputs, *extent = product.weight.shape
    if product.dense_type is nn.Embedding:
        return nn.Embedding(outputs, inputs, **product.settings, device="meta")
    sizes = (inputs * product.settings["groups"], outputs, extent) if extent else (inputs, outputs)
    return product.dense_type(*sizes, **product.settings, bias=False, device="meta")


def _probed_host(module: Any, args: Any, kwargs: Any) -> Hosted | None:
    """The module as a host, if on this call its weight goes into just one product."""
    products: list[tuple[Any, str]] = []

    def answer(product: Product) -> torch.Tensor:
        inner, relation = _dense_layer(product), "derived"
        inner.weight = copied(product.weight, module.weight, share=True)
        if torch.equal(product.weight, module.weight):
            inner.weight, relation = module.weight, "as it is"  # Any tie then holds.
        elif module.weight.dim() == 2 and torch.equal(product.weight, module.weight.T):
            relation = "transposed"
        products.append((inner, relation))
        return with_bias(by_model(inner, product.input), product)

    with WeightFollower(module.weight, answer):
        call_dense(module, *args, **kwargs)
    if len(products) != 1 or products[0][0].weight.numel() != module.weight.numel():
        return None
    result = host(module, *products[0])
    del result.forward  # the interception that it was copied with
    if products[0][1] == "derived" and (absorbed := _absorbed(module, result, args, kwargs)):
        result = host(module, *products[0], absorbed)
        del result.forward
    return result


def _absorbed(module: nn.Module, twin: Hosted, args: Any, kwargs: Any) -> list[str]:
    """The parameters that reach the module's output, and not its host's, such as an adapter's."""
    others = {name: own for name, own in module.named_parameters() if name != "weight"}
    others = {name: own for name, own in others.items() if own.is_floating_point()}

    def reaching(which: nn.Module) -> set[str]:
        inputs = map_tensors(lambda t: t.detach().clone(), (args, kwargs))
        output = call_dense(which, *inputs[0], **inputs[1])
        ends = [own.sum() for own in tensors_in(output) if own.requires_grad]
        found = gradients_of(ends, list(others.values())) if ends else ()
        return {name for name, own in zip(others, found, strict=False) if own is not None}

    if not others:
        return []
    try:
        with torch.enable_grad():
            for own in others.values():
                own.requires_grad_()
            return sorted(reaching(module) - reaching(twin))
    except NoGradientError:
        return []  # Then none of them was ever trained.
    finally:
        for own in others.values():
            own.requires_grad_(False)


def _host_or_original(twin: Hosted, original: nn.Module, *args: Any, **kwargs: Any) -> Any:
    """In the working copy. A batch on which a host fails is one that its rehearsal will fail on."""
    try:
        return call_dense(twin, *args, **kwargs)
    except OtherUseError:
        return call_dense(original, *args, **kwargs)


def close_host(work: nn.Module, name: str) -> bool:
    """Have the working copy call the user's own layer again. Returns whether it had a host."""
    attributes = vars(work.get_submodule(name))
    if getattr(attributes.get("forward"), "func", None) is not _host_or_original:
        return False
    attributes["forward"] = functools.partial(call_dense, attributes["forward"].args[1])
    return True


def _possible_hosts(work: nn.Module) -> list[nn.Module]:
    known = *ROWS, *CUSTOM, *conv1d_types()
    whole = (m for m in work.modules() if type(m) in CUSTOM or isinstance(m, FactorizedLayer))
    taken = {work, *(part for module in whole for part in module.modules())}
    return [
        module
        for module in work.modules()
        if type(module) not in known
        and module not in taken
        and has_own_matrix(module)
        and is_plain(module)
    ]


def _open_hosts(call: Caller, batches: Sequence[Any]) -> None:
    work, names = call.model, aliases(call.model)
    hosts: dict[nn.Module, Hosted | None] = {}

    def check(module: nn.Module, *args: Any, **kwargs: Any) -> Any:
        inputs = [map_tensors(torch.clone, (args, kwargs)) for _ in range(2)]
        output = call_dense(module, *args, **kwargs)
        try:
            if module not in hosts:
                hosts[module] = _probed_host(module, *inputs[0])
            twin = hosts[module]
            if twin is not None and not is_close(
                output, by_model(twin, *inputs[1][0], **inputs[1][1])
            ):
                hosts[module] = None
        except Exception as error:  # Its forward does not bear a stand-in for its weight.
            raise_if_out_of_memory(error)
            if is_ours(error):
                raise
            _log.info("a %s is not opened: %s", type(module).__name__, brief(error))
            hosts[module] = None
        return output

    candidates = _possible_hosts(work)
    for module in candidates:  # `intercepted` would change how their arguments are passed.
        vars(module)["forward"] = functools.partial(check, module)
    try:
        for batch in batches if candidates else ():
            call(batch)
    finally:
        for module in candidates:
            del module.forward
    for module, twin in hosts.items():
        if twin is not None:
            vars(twin)["forward"] = functools.partial(_host_or_original, twin, module)
            put_in(work, dict.fromkeys(names[module], twin))


def _runs_on(
    call: Caller, stacks: Mapping[str, ExpertStack], batches: Sequence[Any], expected: Any
) -> bool:
    """Whether the model's output is right with these stacks."""
    weights = {name: part_at(call.model, name) for name in stacks}
    put_in(call.model, stacks)
    try:
        return is_close(expected, [call(batch) for batch in batches])
    except RejectedBatchError as error:
        _log.info("%s are not opened as experts: %s", list(stacks), error)
        return False
    finally:
        put_in(call.model, weights)


def _stacks_by_role(work: nn.Module) -> dict[str, dict[str, torch.Tensor]]:
    """The parameters that may hold one matrix for each expert."""
    shared = sharers(work)
    roles: dict[str, dict[str, torch.Tensor]] = {}
    for name, weight in work.named_parameters():
        is_stack = weight.dim() == 3 and len(weight) > 1 and min(weight.shape[1:]) >= _LEAST_SIDE
        owners = [
            work.get_submodule(name.rsplit(".", k)[0]) for k in (1, 2) if name.count(".") >= k
        ]
        is_taken = any(isinstance(own, FactorizedLayer) for own in owners) or any(
            map(is_layer, owners[:1])
        )
        if (
            is_stack
            and not is_taken
            and type(weight) is nn.Parameter
            and len(shared[id(weight)]) == 1
        ):
            roles.setdefault(role_of(name), {})[name] = weight
    return roles


def _open_stacks(call: Caller, batches: Sequence[Any]) -> None:
    work, roles = call.model, _stacks_by_role(call.model)
    expected = [call(batch) for batch in batches] if roles else []
    for weights in roles.values():
        for is_transposed in (False, True):
            stacks = {
                name: ExpertStack(own, is_transposed, share=True).eval()
                for name, own in weights.items()
            }
            with noting_uses(stacks.values()) as uses:
                is_right = _runs_on(call, stacks, batches, expected)
            if is_right and uses == {"product"}:
                put_in(work, stacks)
            if "transposed product" not in uses:
                break


def may_open(work: nn.Module) -> bool:
    """Whether `open_by_behaviour` has anything to check."""
    return bool(_possible_hosts(work) or _stacks_by_role(work))


def open_by_behaviour(call: Caller, batches: Sequence[Any]) -> None:
    """Open what passes its check on all of these batches, in the caller's model itself."""
    if batches:
        _open_hosts(call, batches)
        _open_stacks(call, batches)
