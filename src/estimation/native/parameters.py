"""The parameters of JAX's primitives that the rules know. Any other may change the meaning."""

from typing import Any

from .graph import NotUnderstood

# These say where, or how exactly, to compute; a kernel is on one device, at full precision.
_IGNORED = {"sharding", "out_sharding", "accuracy", "precision", "weak_type"}
_SCATTER = "update_jaxpr update_consts dimension_numbers indices_are_sorted unique_indices mode"
_KNOWN = {
    "argmax argmin": "axes index_dtype",
    "bitcast_convert_type convert_element_type": "new_dtype",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "cumsum cumprod cummax cummin": "axis reverse",
    "custom_linear_solve": "const_lengths jaxprs",
    "device_put": "devices srcs copy_semantics",
    "dot_general": "dimension_numbers preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "empty empty2": "shape dtype memory_space",
    "gather": "dimension_numbers slice_sizes unique_indices indices_are_sorted mode fill_value",
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "mul": "out_dtype",
    "name": "name",
    "native_loop": "loop",
    "pad": "padding_config",
    "platform_index": "platforms",
    "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or": "axes",
    "reshape": "new_sizes dimensions",
    "rev squeeze": "dimensions",
    "round": "rounding_method",
    # The roles of a scan's operands are read from their ranks, however JAX describes them.
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out linear _split_transpose",
    "scatter": _SCATTER,
    **{f"scatter-{op} scatter_{op}": _SCATTER for op in ("add", "sub", "mul", "min", "max")},
    "slice": "start_indices limit_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "sizes axis",
    "stack unstack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "while": "cond_nconsts cond_jaxpr body_nconsts body_jaxpr",
}
_BY_PRIMITIVE = {name: set(own.split()) for names, own in _KNOWN.items() for name in names.split()}


def understood(primitive: str, params: dict[str, Any]) -> dict[str, Any]:
    """The parameters to give to a primitive's rule."""
    relevant = {name: value for name, value in params.items() if name not in _IGNORED}
    if unknown := sorted(relevant.keys() - _BY_PRIMITIVE.get(primitive, set())):
        raise NotUnderstood(f"the primitive '{primitive}' has the unknown parameter {unknown[0]!r}")
    return relevant
