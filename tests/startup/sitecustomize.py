"""The tests put this folder on the path of every Python that they start.

Such a process imports and traces, and then ends. Looking for cyclic garbage among its millions of
lasting objects would take a seventh of its time.
"""

import atexit
import gc

gc.set_threshold(200_000)
atexit.register(gc.freeze)
