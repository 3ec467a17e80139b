"""The JAX primitives that the proofs know, each with the parameters that they were checked for.

Any other primitive, or one that a later JAX gives another parameter, may compute anything.
"""

from jax import lax

from gbfilter.graph.flat import Op

SMOOTH_POINTWISE = frozenset(
    {
        *("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt"),
        *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "erf_inv", "lgamma"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh"),
    }
)
COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
POINTWISE = frozenset(
    {
        *SMOOTH_POINTWISE,
        *COMPARISONS,
        *("add", "add_any", "sub", "neg", "abs", "sign", "max", "min", "clamp", "select_n", "copy"),
        *("and", "or", "not", "xor", "convert_element_type", "stop_gradient", "device_put"),
        *("floor", "ceil", "round", "rem", "is_finite", "acosh", "atanh", "digamma", "igamma"),
        *("igammac", "bessel_i0e", "bessel_i1e", "regularized_incomplete_beta"),
        *("real", "imag", "complex", "conj"),
    }
)
"""These act entry by entry. An input is a scalar, or has the result's number of axes."""
REDUCTIONS = frozenset(
    {
        *("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"),
        *("argmax", "argmin"),
    }
)
CUMULATIVE = frozenset({"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"})
REARRANGEMENTS = frozenset(
    {
        *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "tile", "split"),
        *("concatenate", "stack", "unstack", "slice", "dynamic_slice", "dynamic_update_slice"),
        *("gather", "scatter"),
    }
)
"""Each result is one of the inputs' entries, or a constant."""

_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode"
_PRODUCT = "dimension_numbers precision preferred_element_type"
_LISTED = {
    **dict.fromkeys(POINTWISE, "accuracy"),
    **dict.fromkeys(REDUCTIONS, "axes index_dtype"),
    **dict.fromkeys(CUMULATIVE, "axis reverse"),
    **dict.fromkeys(
        ("scatter", "scatter-add", "scatter-sub", "scatter-mul"),
        f"{_INDEXING} update_jaxpr update_consts",
    ),
    "broadcast_in_dim": "shape broadcast_dimensions",
    "cholesky": "",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "conj": "input_dtype",
    "conv_general_dilated": f"{_PRODUCT} window_strides padding lhs_dilation rhs_dilation "
    "feature_group_count batch_group_count",
    "convert_element_type": "new_dtype weak_type",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_linear_solve": "const_lengths jaxprs",
    "device_put": "devices srcs copy_semantics",
    "dot_general": _PRODUCT,
    "dynamic_slice": "slice_sizes",
    "dynamic_update_slice": "",
    "fft": "fft_type fft_lengths",
    "gather": f"{_INDEXING} slice_sizes fill_value",
    "integer_pow": "y",
    "mul": "out_dtype",
    "pad": "padding_config",
    "reduce_window_sum": "window_dimensions window_strides padding base_dilation window_dilation",
    "reshape": "new_sizes dimensions",
    "rev": "dimensions",
    "round": "rounding_method",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "slice": "start_indices limit_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "sizes axis",
    "squeeze": "dimensions",
    "stack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "unstack": "axis",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}
# Where a result is held never changes its value.
PARAMETERS = {
    name: frozenset({*listed.split(), "sharding", "out_sharding"})
    for name, listed in _LISTED.items()
}


def data_positions(op: Op) -> tuple[int, ...]:
    """Which inputs of an operation that moves entries hold those entries, and not indices."""
    if op.name.startswith("scatter"):
        return (0, 2)
    indexed = {"gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1)}
    return indexed.get(op.name, tuple(range(len(op.inputs))))


def tests_for_nan(op: Op) -> bool:
    """Whether an operation is `isfinite`, or compares a value with itself as `isnan` does."""
    return op.name == "is_finite" or (op.name in ("ne", "eq") and op.inputs[0] == op.inputs[1])


def is_known(op: Op) -> bool:
    """Whether an operation does what the proofs take its name to mean."""
    params = op.params
    if op.name not in PARAMETERS or not PARAMETERS[op.name].issuperset(params):
        return False
    match op.name:
        case "scatter":  # `x.at[i].apply(f)` is a scatter too
            return params["update_jaxpr"] is None
        case "dot_general" | "conv_general_dilated":  # a named algorithm may round its inputs
            return not isinstance(params["precision"], lax.DotAlgorithm | lax.DotAlgorithmPreset)
    return True
