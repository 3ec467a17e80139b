"""Judge a range of seeds and print a tally: `python -m tests.generated START STOP`."""

import argparse
import re
import sys
import time
from collections import defaultdict

import tests.conftest  # noqa: F401  # its XLA flags make compiling faster
from tests.generated.comparison import judge, simplified
from tests.generated.grammar import generate


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.generated", description=__doc__)
    parser.add_argument("start", type=int, help="the first seed")
    parser.add_argument("stop", type=int, nargs="?", help="one past the last; by default, one seed")
    parser.add_argument("--simplify", action="store_true", help="cut failures down to their cause")
    options = parser.parse_args()
    seeds = range(options.start, options.start + 1 if options.stop is None else options.stop)

    tally, began = defaultdict(lambda: defaultdict(list)), time.perf_counter()
    for seed in seeds:
        program = generate(seed)
        verdict, reason, detail = judge(program)
        tally[verdict][summary(reason)].append(seed)
        if sys.stderr.isatty():
            print(f"seed {seed}", end="\r", file=sys.stderr)
        if verdict == "failed" or len(seeds) == 1:
            print(f"seed {seed} {verdict}: {reason} ({detail[:200]})\n    {program}", flush=True)
        if verdict == "failed" and options.simplify:
            print(f"    simplified: {simplified(program)}", flush=True)

    print(f"\n{len(seeds)} programs in {time.perf_counter() - began:.0f} s")
    for verdict in ("agreed", "refused", "documented", "invalid", "failed"):
        print(f"{verdict}: {sum(map(len, tally[verdict].values()))}")
        for reason, own in sorted(tally[verdict].items(), key=lambda item: -len(item[1])):
            print(f"{len(own):7} {reason} (seeds {', '.join(map(str, own[:5]))})")
    return bool(tally["failed"])


def summary(reason):
    """A message's first sentence, without the names and shapes that vary among programs."""
    return re.sub(r"(?<!\w)'[^']*'|\([\d, ]*\)", "_", reason.split(". ")[0])[:120]


if __name__ == "__main__":
    sys.exit(main())
