"""Compile a program for all ranks and one for each rank's own device, and record what happened."""

import json
import os
import sys
from collections import Counter
from pathlib import Path

import jax
import numpy as np

from hpcda.campaign.programs.compilation import compilation_cache
from hpcda.parallel import join_world

world, folder = join_world(), Path(sys.argv[1])
if str(world.rank) in sys.argv[2:]:
    os.environ["HPCDA_CACHE"] = str(folder / "another cache")
events = Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
own = np.full(2, world.rank + 1, np.float32)

with compilation_cache() as share:
    (together,) = world.local_blocks(jax.jit(lambda x: 3 * x)(world.shard([own])))
    alone = jax.jit(lambda x: x + 10)(own)
    world.on_root(share)

found = world.allgather([events["cache_hits"], float(together[0]), float(alone[0])])
if world.is_root:
    print(json.dumps(found))
