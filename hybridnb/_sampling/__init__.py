"""Sample paths and passage times: read the request, run its kernel on threads or a cluster, and report."""
