"""Every generated program is refused, or read as NumPyro reads it."""

import pytest

from tests.generated.comparison import judge
from tests.generated.grammar import generate


@pytest.mark.parametrize(
    "seeds", [range(8), pytest.param(range(8, 110), marks=pytest.mark.slow)], ids=str
)
def test_a_generated_program_is_refused_or_has_numpyros_log_density(seeds):
    outcomes = {seed: judge(generate(seed)) for seed in seeds}
    failures = [
        f"seed {seed}: {reason} ({detail}) in {generate(seed)}"
        for seed, (verdict, reason, detail) in outcomes.items()
        if verdict == "failed"
    ]
    assert not failures, "\n".join([*failures, "Run `python -m tests.generated SEED --simplify`."])
    # Refusing everything would pass the check above, and so would a grammar of invalid programs.
    assert sum(outcome.verdict == "agreed" for outcome in outcomes.values()) >= len(seeds) / 2
