"""The learned start's gain in each finished evaluation: python benchmarks/speed_ups.py FOLDER..."""

import json
import sys
from pathlib import Path

for folder in sys.argv[1:]:
    test = json.loads(Path(folder, "summary.json").read_text())["sets"]["test"]
    total, level = test["contenders"]["learned"]["total"], test["contenders"]["learned"]["levels"]["1pct"]
    print(
        f"{folder}: total {total['speed_up']:.2f} [{total['speed_up_low']}, {total['speed_up_high']}]; "
        f"{test['starts']['learned']['ended_within_1pct']:.1%} end within 1%; "
        f"time to 1%: median {level['speed_up']}, 90th percentile {level['speed_up_p90']}"
    )
