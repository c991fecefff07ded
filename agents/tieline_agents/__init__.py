"""A party's process: a service that stays up on a host of its own, or a worker in a local run.

The service is put together in `service`. Its life is the state machine in `lifecycle`, and what an area does with a
scan is in `area_role`. A local run's process starts in `child`, and runs in `worker`.
"""
