"""The coordinator process, and starting and stopping a local cluster."""
