#!/usr/bin/env python3
"""A command substream: the requests that took over half a second.

epochring up --demo --commands substreams/examples
epochring substream add slow --type request --command slow_requests.py
"""

import json
import os
import sys

epoch = int(os.environ["EPOCHRING_EPOCH"])
for line in sys.stdin:
    event = json.loads(line)
    try:
        if event["ms"] > 500:
            print(json.dumps({"epoch": epoch, "path": event["path"], "ms": event["ms"]}))
    except (KeyError, TypeError) as error:
        # This is counted as an error of one event, and the others go on.
        print(json.dumps({"error": repr(error), "event": event}), file=sys.stderr)
