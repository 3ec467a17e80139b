"""What gbfilter assumes of NumPyro's internals. A failure names the assumption that is broken."""

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.primitives import Messenger

from gbfilter.compat import numpyro_distributions as distributions
from gbfilter.compat import numpyro_messages as messages


class Answer(Messenger):
    def __init__(self, value):
        super().__init__()
        self.value = value

    def process_message(self, msg):
        self.msg, msg["value"] = msg, self.value


def test_the_stack_lists_handlers_from_the_outermost():
    first, second, third = Messenger(), Messenger(), Messenger()
    with first, second, third:
        assert messages.handlers_inside(first) == [second, third], "`_PYRO_STACK` has changed"


def test_the_message_of_a_scan():
    seen = Answer(messages.scan_answer(3, "last", "rows"))
    with seen, handlers.condition(data={"y": 1}):
        result = scan(max, "init", "xs", length=3)
    assert result == ("last", "rows"), "`scan_wrapper` returns another layout"
    assert messages.is_scan(seen.msg), "`scan` no longer sends `scan_wrapper`"
    expected = (max, "init", "xs", 3, False, [("condition", {"y": 1})])
    assert messages.scan_call(seen.msg) == expected, "`scan_wrapper` takes other arguments"


def test_the_message_of_a_cond():
    seen = Answer(messages.cond_answer("result"))
    with seen, handlers.substitute(data={"y": 1}):
        result = cond(True, max, min, "operand")
    assert result == "result", "`cond_wrapper` returns another layout"
    assert messages.is_cond(seen.msg), "`cond` no longer sends `cond_wrapper`"
    expected = (True, max, min, "operand", [("substitute", {"y": 1})])
    assert messages.cond_call(seen.msg) == expected, "`cond_wrapper` takes other arguments"


def test_a_site_is_not_substituted_again_after_control_flow():
    site = {"type": "sample", "name": "y", "value": 0.0}
    with handlers.substitute(data={"y": 1.0}):
        assert messages.send(dict(site))["value"] == 1.0, "`apply_stack` has changed"
        after = messages.send(messages.after_control_flow(site))
    assert after["value"] == 0.0, "`_control_flow_done` has moved"


def test_the_private_attributes_of_distributions():
    normal, mask = dist.Normal(np.zeros(2)), np.array([True, False])
    assert list(distributions.mask_of(normal.mask(mask))) == [True, False], "`_mask` has changed"
    assert distributions.with_batch_shape(normal, ()).batch_shape == (), "`_batch_shape` has moved"
    assert normal.batch_shape == (2,)
    fields = dist.MixtureSameFamily.gather_pytree_data_fields()
    assert distributions.MIXING_FIELD in fields, "`_mixing_distribution` has moved"
    stacked = jax.tree.map(lambda x: np.ones((3, 2)), normal)
    found = distributions.with_inferred_batch_shape(stacked).batch_shape
    assert found == (3, 2), "`promote_batch_shape` has changed"
