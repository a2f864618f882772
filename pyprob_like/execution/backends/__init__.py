"""The two back ends that run Python simulators, and the parts that they share.

`greenlets` gives each execution a greenlet of its own. `vectorized` serves a whole batch with one call on arrays, whose
leading axis `batch_axis` recognises. Both turn `messages` into events and fork by playing back a `tape`. `tensors`
lets a simulator on either back end work with torch. `watched` moves the executions of one with a timeout into a process
that can be killed.
"""
