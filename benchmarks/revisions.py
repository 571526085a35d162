"""`ispac.design` of this checkout and of a git revision, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
WORKER = """
import json, sys, time, common, ispac
for line in sys.stdin:
    keys = json.loads(line)
    options = {name: keys.pop(name) for name in ("count", "seed", "method", "model") if name in keys}
    began = time.perf_counter()
    cost = ispac.design(keys, **options).cost
    print(json.dumps([time.perf_counter() - began, *cost.tolist()]), flush=True)
"""


def _worker(tree):
    paths = {"PYTHONPATH": os.pathsep.join([str(tree), str(ROOT / "benchmarks")])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=tree, env=os.environ | paths, **pipes)


@contextmanager
def workers(revision):
    """That of the revision, and then ours."""
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.run(["git", "archive", revision], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        with _worker(other) as before, _worker(ROOT) as now:
            yield before, now


def run(process, keys):
    """The seconds, and then each draw's objective."""
    print(json.dumps({"count": 32, "method": "direct"} | keys), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())
