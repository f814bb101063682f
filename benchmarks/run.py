"""Run every benchmark in turn. The full set takes about two hours on two cores."""

import json
import subprocess
import sys
from pathlib import Path

from harness import Figure, arguments, report

NAMES = (
    "kernels",
    "fit",
    "meshes",
    "multiscale",
    "multiscale_skill",
    "gaps_estimators",
    "peers",
    "dense_ranks",
    "tiles",
    "reading",
    "residuals_fit",
    "residuals_compact",
    "analysis",
    "dates",
    "withheld",
    "positive",
    "ensembles",
    "gaps",
    "gcv",
    "spectral",
    "operators",
)


def main() -> int:
    parser = arguments(__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(NAMES)}")
    options = parser.parse_args()
    passed_on = ["--json", *(["--quick"] if options.quick else [])]
    passed_on += ["--data", str(options.data)] if options.data else []
    results, status = {}, 0
    for name in options.names or NAMES:
        print(f"\n{name}", file=sys.stderr, flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        done = subprocess.run([sys.executable, script, *passed_on], stdout=subprocess.PIPE)
        if done.returncode:
            results[name], status = None, 1
            continue
        results[name] = json.loads(done.stdout)
        if not options.json:
            report([Figure(**figure) for figure in results[name]], options)
    if options.json:
        print(json.dumps(results, indent=2))
    return status


if __name__ == "__main__":
    sys.exit(main())
