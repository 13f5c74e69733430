"""Reading and making contact traces and workloads."""
