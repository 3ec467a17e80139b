"""A user's own distribution is known by what it computes."""

from typing import ClassVar

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy.stats import norm

import gbfilter as gb
from tests.support import KEY, one_state, series

Y = series(3)


def evidence(make):
    def model(y):
        scan(lambda _, y_t: (None, sample("y", make(), obs=y_t)), None, y)

    return gb.Filter(model).log_likelihood(KEY, Y)


def test_a_density_that_reads_a_changed_setting_is_compiled_again():
    settings = {}

    class Sensor(dist.Normal):
        def log_prob(self, value):
            return dist.Normal(self.loc, settings["width"]).log_prob(value)

    for settings["width"] in 1.0, 4.0:
        assert_allclose(evidence(Sensor), norm.logpdf(Y, 0, settings["width"]).sum())


def test_a_subclass_of_a_wrapper_keeps_its_own_density():
    class Doubled(dist.Independent):
        def log_prob(self, value):
            return 2 * super().log_prob(value)

    assert_allclose(evidence(lambda: Doubled(dist.Normal(), 0)), 2 * norm.logpdf(Y).sum())


def test_a_class_named_unit_is_no_factor():
    class Unit(dist.Normal):
        pass

    assert_allclose(evidence(Unit), norm.logpdf(Y).sum())


@pytest.mark.parametrize("default", [{}, {"width": 1.0}])
def test_an_attribute_that_a_copy_would_lose_is_named(default):
    class Sensor(dist.Distribution):
        arg_constraints: ClassVar = {}
        support = dist.constraints.real

        def __init__(self):
            self.width = 4.0
            super().__init__()

        def log_prob(self, value):
            return dist.Normal(0.0, self.width).log_prob(value)

    with pytest.raises(gb.ModelError, match=r"'width'.*pytree_data_fields"):
        evidence(type("Sensor", (Sensor,), default))


def test_a_latent_site_is_not_drawn_by_its_parents_sampler():
    class Tilted(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value) - jnp.abs(value)

    with pytest.raises(gb.ModelError, match=r"'x'.*`sample`"):
        gb.Filter(one_state(Tilted)).run(KEY, Y)
