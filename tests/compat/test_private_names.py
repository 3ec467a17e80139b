"""Only `gbfilter.compat` may use the private names of JAX and NumPyro."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[2]
NAMES = {
    *("_PYRO_STACK", "apply_stack", "scan_wrapper", "cond_wrapper", "promote_batch_shape"),
    *("_mask", "_batch_shape", "_event_shape", "_mixing_distribution"),
    *("jaxpr", "consts", "debug_info", "call_wrapped", "get_bind_params", "canonicalize_value"),
    *("get_opaque_trace_state", "eval_context", "__array_interface__"),
}
STRINGS = NAMES - {"jaxpr"} | {"_control_flow_done", "substitute_stack", "jvp_jaxpr_fun", "_src"}


def is_private(node):
    match node:
        case ast.Attribute(attr=name):
            return name in NAMES
        case ast.Constant(value=str(text)):
            return text.split("/")[0] in STRINGS
        case ast.Import() | ast.ImportFrom():
            module = getattr(node, "module", None)
            paths = [f"{module}.{x.name}" if module else x.name for x in node.names]
            return any(
                part.startswith("_") or part in NAMES
                for path in paths
                if path.startswith(("jax", "numpyro"))
                for part in path.split(".")
            )
    return False


def test_private_names_are_used_only_in_compat():
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for folder in ("gbfilter", "models")
        for path in (ROOT / folder).rglob("*.py")
        if path.parent.name != "compat"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if is_private(node)
    ]
    assert not found, f"Move these uses of private names into gbfilter/compat: {found}"
