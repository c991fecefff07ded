"""The coordinator's service, and the scheduling of scans."""
